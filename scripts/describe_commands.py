"""Write what follows from the parsers and the declared arrays: `make generated`."""

import argparse
import json
from pathlib import Path
from typing import Any

from lfibids import __version__
from lfibids.cli import app, converters, fetch, fit, phantom, train
from lfibids.inference.core.arrays import ARRAYS, SUMMARIES, WITH_FANS

ROOT = Path(__file__).parents[1]

_MADE_BY_THE_RUN = ("output_dir", "work_dir", "model_dir")
_EXIT_CODES = {
    1: "Another failure, such as a killed worker or a failed report",
    16: "BIDS_DIR is not a BIDS dataset",
    17: "Unknown analysis level",
    18: "No scan matches the labels and filters",
    64: "Wrong usage",
    65: "An input cannot be used",
    66: "An input is missing",
    73: "An output cannot be created",
    74: "Reading or writing failed, as on a full disk",
}


def actions(group: Any) -> list[argparse.Action]:
    own = getattr(group, "_group_actions", group._actions)
    return [action for action in own if action.dest not in ("help", "version")]


def meaning(action: argparse.Action) -> str:
    text = (action.help or "") % vars(action)
    return text[0].upper() + text[1:]


def boutiques_input(action: argparse.Action) -> dict[str, Any]:
    kind = getattr(action.type, "__name__", "")
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": meaning(action),
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        "type": "String",
    }
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif kind in ("int", "float"):
        entry |= {"type": "Number", "integer": kind == "int"}
    elif action.type in (converters.path, converters.prior) and action.dest not in _MADE_BY_THE_RUN:
        entry["type"] = "File"
    if action.option_strings:
        entry["command-line-flag"] = next(f for f in action.option_strings if f.startswith("--"))
    if action.nargs == "+":
        entry["list"] = True
    elif action.nargs == 2:
        entry |= {"list": True, "min-list-entries": 2, "max-list-entries": 2}
    if choices := app.ANALYSIS_LEVELS if action.dest == "analysis_level" else action.choices:
        entry["value-choices"] = list(choices)
    return entry


def other_forms(inputs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Two options take a name or a path. Boutiques mounts only a File, which must then exist."""
    by_id = {entry["id"]: entry for entry in inputs}
    names = list(converters.example_priors())
    forms = {
        "atlas_folder": by_id["atlas"] | {"type": "File"},
        "prior_name": by_id["prior"] | {"type": "String", "value-choices": names},
    }
    return [
        entry | {"id": key, "name": key.replace("_", " "), "value-key": f"[{key.upper()}]"}
        for key, entry in forms.items()
    ]


def boutiques() -> str:
    parser = app.build_parser()
    inputs = [boutiques_input(action) for action in actions(parser)]
    inputs += other_forms(inputs)
    descriptor = {
        "name": "lfibids",
        "description": parser.description,
        "author": "The lfibids developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["lfibids", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [{"code": code, "description": text} for code, text in _EXIT_CODES.items()],
        "suggested-resources": {"cpu-cores": 2, "ram": 6},
        "tags": {"domain": ["neuroinformatics", "dmri"], "application-type": "bids"},
    }
    return json.dumps(descriptor, indent=2) + "\n"


def option_row(action: argparse.Action) -> str:
    value = "{" + ",".join(action.choices) + "}" if action.choices else action.metavar
    value = (
        "" if action.nargs == 0 else f"{value or action.dest.upper()}{'…' * (action.nargs == '+')}"
    )
    value = f"{value} {value}" if action.nargs == 2 else value
    name = f"{', '.join(action.option_strings)} {value}".strip().replace("|", "\\|")
    return f"| `{name}` | {meaning(action)} |"


def usage() -> str:
    lines = [
        "# Usage",
        "",
        "<!-- Made by `make generated` from the parsers in lfibids/cli. -->",
        "",
        "Every option may be spelled with underscores, as in `--participant_label`.",
    ]
    seen: set[str] = set()
    for parser in (module.build_parser() for module in (app, fit, train, fetch, phantom)):
        positional = [str(a.metavar) for a in actions(parser) if not a.option_strings]
        lines += ["", f"## {parser.prog}", "", str(parser.description), ""]
        lines += [f"    {' '.join([parser.prog, *positional])} [options]"]
        rows = [option_row(action) for group in parser._action_groups for action in actions(group)]
        shared = [
            row.split("`")[1].split()[0].rstrip(",") for row in rows if row in seen and "`-" in row
        ]
        lines += ["", "| argument | meaning |", "| --- | --- |"]
        lines += [row for row in rows if row not in seen or "`-" not in row]
        if shared:
            lines += ["", f"As for `lfibids`: {', '.join(f'`{flag}`' for flag in shared)}."]
        seen |= set(rows)
    lines += [
        "",
        "## Exit codes",
        "",
        "With several subjects, the code is the first failure's.",
        "",
    ]
    lines += ["| code | meaning |", "| --- | --- |"]
    return "\n".join(lines + [f"| {code} | {text} |" for code, text in _EXIT_CODES.items()]) + "\n"


def python_page() -> str:
    arrays = (
        ARRAYS | WITH_FANS | {f"<param>_{name}": declared for name, declared in SUMMARIES.items()}
    )
    lines = ["| array | made by | further axes | units | holds |", "| --- " * 5 + "|"]
    lines += [
        f"| `{name}` | `{stage}` | {', '.join(shape)} | {units} | {meaning} |"
        for name, (stage, shape, units, meaning) in arrays.items()
    ]
    before, rest = (ROOT / "docs/python.md").read_text(encoding="utf-8").split("<!-- arrays -->")
    return "\n".join([before + "<!-- arrays -->", *lines, rest[rest.index("<!-- end -->") :]])


GENERATED = {"boutiques.json": boutiques, "docs/usage.md": usage, "docs/python.md": python_page}

if __name__ == "__main__":
    for name, make in GENERATED.items():
        (ROOT / name).write_text(make(), encoding="utf-8")
