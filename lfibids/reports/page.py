"""Pages that are one file each, and load nothing."""

import base64
import io
import math
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from lfibids.atomic import write_text
from lfibids.version import __version__

DPI = 90
_UNITS = {"um^2/ms": "µm²/ms", "1": "fraction"}


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def units(quantity: dict[str, Any]) -> str:
    return _UNITS.get(quantity["units"], quantity["units"])


def write_page(path: Path, template: str, **content: Any) -> Path:
    """Everything is escaped, so that text from a dataset stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lfibids.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["inline"] = lambda data: (
        f"data:image/png;base64,{base64.b64encode(data).decode()}"
    )
    environment.filters["number"] = _number
    page = environment.get_template(template).render(version=__version__, **content)
    return write_text(path, page)


def _number(value: float | None, style: str = ".2f") -> str:
    return "–" if value is None or math.isnan(value) else format(value, style)
