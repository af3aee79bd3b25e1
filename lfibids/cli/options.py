"""The options that several commands share: for the model, the gradient table and the machine.

Each `add_` function takes a parser, or one of its argument groups.
"""

import argparse
from typing import Any

from lfibids.cli.converters import example_priors, file_or_number, number, path, prior
from lfibids.settings import B0_THRESHOLD, MODEL_NAMES, Selection

# In multiples of the usual length of training. The limits only keep out absurd values.
_TRAINING_EFFORT_RANGE = (0.001, 100)
# In s/mm². A higher threshold would count plainly diffusion-weighted volumes as b=0.
_HIGHEST_B0_THRESHOLD = 300
# A b-tensor's shape runs from planar to linear, by its definition.
_BSHAPE_RANGE = (-0.5, 1)
# From 1 ms written in seconds to just under a second written in ms, since either unit is accepted.
_ECHO_TIME_OPTION_RANGE = (0.001, 999)


def add_model_options(group: Any) -> None:
    """Add the options that choose the model, its prior and its networks."""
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
        help="2 is smwatson as lfibids 0.2.0 and 0.3.0 had it, and 1 as 0.1.0 did, with no fans "
        "(default: the latest)",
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
        type=number(float, *_TRAINING_EFFORT_RANGE),
        metavar="FACTOR",
        help="use networks trained for this protocol, for FACTOR times the usual length (default: "
        "the shipped networks if they serve, and else 1)",
    )


def add_table_options(group: Any) -> None:
    """Add the options that say how the gradient table is read, and which volumes are used."""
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
        type=number(float, 0, _HIGHEST_B0_THRESHOLD),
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


def selection_from(options: argparse.Namespace) -> Selection:
    """Return the settings that the options of `add_table_options` give."""
    return Selection(
        b0_threshold=options.b0_threshold,
        shells=tuple(options.shells),
        bvalue_scaling=options.bvalue_scaling,
    )


def add_encoding_options(group: Any) -> None:
    """Add the options for what a gradient table lacks: b-tensor shapes and echo times."""
    group.add_argument(
        "--bshape",
        type=file_or_number(*_BSHAPE_RANGE),
        metavar="NUMBER|FILE",
        help="the b-tensor shape, of all volumes or of each: 1 linear, 0 spherical, -0.5 planar "
        "(default: the .bshape file beside the table, or else 1)",
    )
    group.add_argument(
        "--echo-time",
        type=file_or_number(*_ECHO_TIME_OPTION_RANGE),
        metavar="NUMBER|FILE",
        help="the echo time in seconds or ms, of all volumes or of each (default: the .echotime "
        "file beside the table, if there is one)",
    )


def add_machine_options(group: Any) -> None:
    """Add the options for the cores, the device, the store of networks and the log."""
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
