"""The options that the commands share. Nothing slow is imported here."""

import argparse
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from lfibids.errors import UsageError
from lfibids.settings import (
    ATLAS_SPACE,
    B0_THRESHOLD,
    DENOISED,
    MODEL_NAMES,
    NOISE_ESTIMATORS,
    NOISE_MODELS,
    USUAL_BOOTSTRAP,
    Method,
    Outputs,
)
from lfibids.version import __version__


class Parser(argparse.ArgumentParser):
    """Takes `--an_option` for `--an-option`, and fails with the BIDS Apps' exit code."""

    def __init__(self, prog: str, description: str) -> None:
        super().__init__(prog=prog, description=description, allow_abbrev=False)
        self.add_argument("--version", action="version", version=f"lfibids {__version__}")

    def parse(self, arguments: list[str]) -> argparse.Namespace:
        def hyphenate(match: re.Match) -> str:
            return match[0].replace("_", "-")

        return self.parse_args([re.sub(r"^--[a-z0-9_-]+", hyphenate, word) for word in arguments])

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help")


def path(text: str) -> Path:
    """Absolute, but with links kept: DataLad's lead to names that say nothing."""
    return Path(os.path.abspath(os.path.expanduser(text)))


def example_priors() -> dict[str, Path]:
    """Those that the package ships, by name."""
    folder = Path(__file__).parents[1] / "example_priors"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def prior(text: str) -> Path:
    """A user's file comes before an example of the same name."""
    if os.path.isfile(text):
        return path(text)
    return example_priors().get(text.removesuffix(".toml"), path(text))


def number(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        value = kind(text)
        if not (low <= value <= high and math.isfinite(value)):
            limits = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"must be {limits}")
        return value

    convert.__name__ = kind.__name__
    return convert


def label(prefix: str) -> Callable[[str], str]:
    def convert(text: str) -> str:
        text = text.rstrip("/").removeprefix(f"{prefix}-")
        if not re.fullmatch(r"[^\W_](?:[^\W_]|[+-])*", text):
            raise argparse.ArgumentTypeError(f"{text!r} is not a label: use letters and digits")
        return text

    return convert


def memory(text: str) -> int:
    """Bytes, from megabytes or from a number with K, M, G or T."""
    if not (match := re.fullmatch(r"(\d+\.?\d*)\s*(?:([KMGT])I?B?)?", text.upper())):
        raise argparse.ArgumentTypeError("give megabytes, or a size such as 8G")
    return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")))


def _file_or_number(low: float, high: float = math.inf) -> Callable[[str], float | Path]:
    def convert(text: str) -> float | Path:
        try:
            float(text)
        except ValueError:
            return path(text)
        return number(float, low, high)(text)

    return convert


def add_model_options(group: Any) -> None:
    group.add_argument(
        "--model",
        choices=MODEL_NAMES,
        default=MODEL_NAMES[0],
        help="smwatson has fibers that disperse and fan, grey matter and free water; smdelta is "
        "the paper's parallel fibers (default: %(default)s)",
    )
    group.add_argument(
        "--model-revision",
        type=number(int, 1),
        metavar="N",
        help="1 is smwatson as lfibids 0.1.0 had it, with no fans (default: the latest)",
    )
    group.add_argument(
        "--prior",
        type=prior,
        metavar="FILE",
        help="a TOML file of parameter ranges, or one of the examples: "
        f"{', '.join(example_priors())}",
    )
    group.add_argument(
        "--training-effort",
        type=number(float, 0.001, 100),
        metavar="FACTOR",
        help="use networks trained for this protocol, for FACTOR times the usual length (default: "
        "the shipped networks if they serve, and else 1)",
    )


def add_table_options(group: Any) -> None:
    group.add_argument(
        "--shells",
        type=number(float, 0),
        nargs="+",
        default=[],
        metavar="B",
        help="use only the shells at these b-values, with the b=0 volumes",
    )
    group.add_argument(
        "--b0-threshold",
        type=number(float, 0, 300),
        default=B0_THRESHOLD,
        metavar="B",
        help="the highest b-value that counts as b=0 (default: %(default)g)",
    )
    group.add_argument(
        "--bvalue-scaling",
        choices=("auto", "yes", "no"),
        default="auto",
        help="multiply b-values by their vectors' squared lengths; auto stops where that is in "
        "doubt (default: %(default)s)",
    )


def add_encoding_options(group: Any) -> None:
    group.add_argument(
        "--bshape",
        type=_file_or_number(-0.5, 1),
        metavar="NUMBER|FILE",
        help="the b-tensor shape, of all volumes or of each: 1 linear, 0 spherical, -0.5 planar "
        "(default: the .bshape file beside the table, or else 1)",
    )
    group.add_argument(
        "--echo-time",
        type=_file_or_number(0.001, 999),
        metavar="NUMBER|FILE",
        help="the echo time in seconds or ms, of all volumes or of each (default: the .echotime "
        "file beside the table, if there is one)",
    )


def add_machine_options(group: Any) -> None:
    group.add_argument(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        type=number(int, 1),
        metavar="N",
        help="cores to use in all (default: those that the job was given)",
    )
    group.add_argument(
        "--device", default="cpu", help="where torch runs; cuda is untested (default: %(default)s)"
    )
    group.add_argument(
        "--model-dir",
        type=path,
        metavar="DIR",
        help="where trained networks are kept (default: $LFIBIDS_HOME, or else ~/.cache/lfibids)",
    )
    group.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="log each stage's time; given twice, Nipype's messages too",
    )


def add_fit_options(parser: Parser, inputs: Any) -> None:
    """All that `lfibids` and `lfibids-fit` share. `inputs` is the group of their own selectors."""
    add_table_options(inputs)
    gradients = inputs.add_mutually_exclusive_group()
    gradients.add_argument(
        "--grad-dev",
        type=path,
        metavar="IMAGE",
        help="correct gradient non-linearity with this image, HCP's grad_dev or QSIPrep's graddev "
        "(default: the scan's own, if it has either)",
    )
    gradients.add_argument(
        "--no-grad-dev", action="store_true", help="do not use the scan's own such image"
    )
    _add_method_options(parser.add_argument_group("method"))
    _add_noise_options(parser.add_argument_group("noise"))
    _add_output_options(parser.add_argument_group("output"))
    _add_running_options(parser.add_argument_group("running"))


def _add_method_options(group: Any) -> None:
    add_model_options(group)
    group.add_argument(
        "--bootstrap",
        type=int,
        metavar="N",
        help="bootstrap replicates of each voxel; 0 skips them (default: as many as dr and ad "
        f"need, up to {USUAL_BOOTSTRAP})",
    )
    for flag, default, metavar, text in (
        ("--samples", Method.samples, "N", "posterior samples of each voxel"),
        ("--hdr-level", Method.hdr_level, "P", "the probability in each highest density region"),
        ("--random-seed", Method.seed, "N", "for the samples and both levels' bootstraps"),
    ):
        text += " (default: %(default)s)"
        group.add_argument(flag, type=type(default), default=default, metavar=metavar, help=text)


def _add_noise_options(group: Any) -> None:
    group.add_argument(
        "--no-repair",
        action="store_true",
        help="warn of changes of gain and of blank or outlying volumes and slices, but leave them",
    )
    group.add_argument(
        "--noise-sigma",
        type=_file_or_number(1e-30),
        metavar="NUMBER|IMAGE",
        help="the noise's standard deviation in image units, in place of an estimate",
    )
    for flag, choices, text in (
        (
            "--noise-estimator",
            NOISE_ESTIMATORS,
            "residual makes a map from the weighted volumes; b0 is the paper's single value",
        ),
        ("--noise-model", NOISE_MODELS, "auto picks from the data, and logs what it picked"),
        (
            "--denoised",
            DENOISED,
            "whether the input was denoised, which hides noise; auto is no for a raw dataset, yes "
            "if QSIPrep's methods text says so, and else judged from the data",
        ),
        ("--denoise", ("none", "mppca"), "denoise the series before it is fitted"),
    ):
        text += " (default: %(default)s)"
        group.add_argument(flag, choices=choices, default=choices[0], help=text)


def _add_output_options(group: Any) -> None:
    group.add_argument("--save-odf", action="store_true", help="write the ODF's 231 harmonics")
    group.add_argument(
        "--save-samples", action="store_true", help="write every posterior sample, which is large"
    )
    group.add_argument(
        "--output-spaces",
        nargs="+",
        default=[],
        metavar="SPACE",
        help="also write the voxel-level maps in these TemplateFlow spaces, such as "
        "MNI152NLin2009cAsym:res-2 or MNIInfant, whose cohort is each scan's own; a missing "
        "template is downloaded",
    )
    group.add_argument(
        "--tracts",
        type=path,
        nargs="+",
        default=[],
        metavar="FILE",
        help="each subject's own bundles (.tck, .trk, .trx) to profile, or folders that pyAFQ, "
        "QSIRecon, TractSeg, scilpy or DSI Studio wrote",
    )
    group.add_argument(
        "--atlas",
        metavar="FOLDER",
        help="bundles in a template's space to profile in every subject; hcp842 downloads DIPY's",
    )
    group.add_argument(
        "--atlas-space",
        metavar="SPACE",
        help="the atlas's template (default: the space in its files' names, or else "
        f"{ATLAS_SPACE})",
    )
    group.add_argument(
        "--bundles",
        nargs="+",
        default=[],
        metavar="PATTERN",
        help="only the bundles of --atlas or --tracts with these names, such as 'AF_*' (default: "
        "all)",
    )
    group.add_argument(
        "--max-streamlines",
        type=number(int, 1, 10_000),
        default=Outputs.max_streamlines,
        metavar="N",
        help="how many streamlines of each bundle are used (default: %(default)s)",
    )
    group.add_argument(
        "--tractography", action="store_true", help="track the whole brain deterministically"
    )
    group.add_argument(
        "--overwrite",
        action="store_true",
        help="replace a fit of the same name that is of another image",
    )
    group.add_argument("--no-report", action="store_true", help="write no HTML report")
    group.add_argument(
        "--reports-only", action="store_true", help="rebuild the reports from OUTPUT_DIR, and stop"
    )


def _add_running_options(group: Any) -> None:
    add_machine_options(group)
    group.add_argument(
        "--omp-nthreads",
        type=number(int, 1),
        metavar="N",
        help="cores for one subject; the rest take other subjects (default: up to 8)",
    )
    group.add_argument(
        "--mem",
        "--mem-mb",
        type=memory,
        metavar="SIZE",
        help="memory to use, in MB or as 8G (default: what the job was given)",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=path,
        metavar="DIR",
        help="keep intermediate files here (default: OUTPUT_DIR/.work, removed on success)",
    )
    group.add_argument(
        "--use-plugin", type=path, metavar="FILE", help="a YAML file that names a Nipype plugin"
    )
    group.add_argument(
        "--write-graph", action="store_true", help="write each graph to logs/, for Graphviz"
    )
