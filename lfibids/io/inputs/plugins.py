"""Nipype plugin files, as fMRIPrep and QSIPrep take them."""

from pathlib import Path
from typing import Any

import yaml

from lfibids.errors import DataError
from lfibids.io.formats.text import read_text

# Plugins that return before their jobs end (SLURMGraph and its kin) could report no failure.
_PLUGINS = ("Linear", "MultiProc", "SLURM", "SGE", "PBS", "LSF", "OAR", "Condor")


def read_plugin(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise DataError(f"{path} is not valid YAML ({' '.join(str(error).split())})") from error
    if not isinstance(content, dict) or content.get("plugin") not in _PLUGINS:
        raise DataError(f"{path} needs a line `plugin:` with one of {', '.join(_PLUGINS)}")
    if not isinstance(arguments := content.get("plugin_args") or {}, dict):
        raise DataError(f"{path}: plugin_args must hold `name: value` lines")
    return content["plugin"], arguments
