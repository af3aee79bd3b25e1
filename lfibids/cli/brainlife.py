"""brainlife's entry: read config.json, fit into output/, and write product.json."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from lfibids.atomic import write_text
from lfibids.cli import fit
from lfibids.cli.command import run_command
from lfibids.cli.options import Parser
from lfibids.errors import DataError
from lfibids.io.formats.text import read_json

_FILES = ("dwi", "bvals", "bvecs")
_OPTIONS = (
    *("mask", "model", "prior", "samples", "bootstrap", "hdr_level", "random_seed"),
    *("noise_sigma", "noise_model", "denoise", "denoised", "b0_threshold", "bvec_frame"),
    *("grad_dev", "training_effort", "atlas", "atlas_space", "max_streamlines"),
)
_SWITCHES = ("save_odf", "tractography", "no_grad_dev")
_OUTPUT = Path("output")


def main() -> int:
    parser = Parser("main", str(__doc__))
    parser.add_argument("--nprocs", help="cores to use (default: those that the job was given)")
    code = run_command(parser, _run, None)
    messages = [("error", f"lfibids exited with code {code}. The log gives the cause")] * bool(code)
    product: dict[str, Any] = {}
    if not code:
        from lfibids.io.outputs.summaries import fitted_subjects, read_summaries
        from lfibids.reports.verdict import concerns

        summary = read_summaries(_OUTPUT, fitted_subjects(_OUTPUT)[0])[0][1]
        messages = [
            ("success", f"Fitted {summary['Voxels']} voxels: {summary['Protocol']['text']}")
        ]
        messages += [("warning", concern) for concern in concerns(summary)]
        product["meta"] = {key: summary[key] for key in ("SNR", "Misfit", "Flagged", "WhiteMatter")}
    product["brainlife"] = [{"type": kind, "msg": text} for kind, text in messages]
    write_text(Path("product.json"), json.dumps(product, indent=2))
    return code


def _run(options: argparse.Namespace) -> int:
    config = read_json(Path("config.json"))
    if missing := [key for key in _FILES if not isinstance(config.get(key), str)]:
        raise DataError(
            f"config.json has no {missing[0]}. Map a neuro/dwi input's files to {_FILES}"
        )
    words = [f"--{key}={config[key]}" for key in _OPTIONS if config.get(key) not in (None, "")]
    words += [f"--{key}" for key in _SWITCHES if config.get(key) is True]
    # A form gives several patterns as one text, and a file as a list.
    bundles = config.get("bundles") or []
    patterns = bundles.split() if isinstance(bundles, str) else list(map(str, bundles))
    words += [f"--nprocs={options.nprocs}"] * bool(options.nprocs)
    files = [str(Path(config[key]).absolute()) for key in _FILES]
    return fit.main([*files, str(_OUTPUT), *words, *(["--bundles", *patterns] if patterns else [])])


if __name__ == "__main__":
    sys.exit(main())
