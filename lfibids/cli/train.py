"""`lfibids-train`: fill the store ahead of a cluster run."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from lfibids.cli.command import run_command
from lfibids.cli.options import (
    Parser,
    add_encoding_options,
    add_machine_options,
    add_model_options,
    add_table_options,
    path,
)
from lfibids.resources import available_cpus
from lfibids.settings import Selection

if TYPE_CHECKING:
    from lfibids.physics.protocol import Protocol


def build_parser() -> Parser:
    parser = Parser(
        "lfibids-train",
        "Train the networks for a protocol, unless the store has them, and print their file.",
    )
    parser.add_argument("bval", type=path, metavar="BVAL", help="any one subject's b-values")
    parser.add_argument("bvec", type=path, metavar="BVEC", help="the same subject's vectors")
    for add in (add_model_options, add_table_options, add_encoding_options, add_machine_options):
        add(parser)
    return parser


def main(arguments: list[str] | None = None) -> int:
    return run_command(build_parser(), _run, arguments)


def read_protocol(
    bval: Path,
    bvec: Path,
    selection: Selection,
    bshape: Path | float | None = None,
    echo_time: Path | float | None = None,
) -> "Protocol":
    from lfibids.io.formats.text import blaming
    from lfibids.io.inputs.acquisition import select_volumes, table_of
    from lfibids.io.inputs.encodings import with_companions
    from lfibids.io.inputs.scans import Series

    series = with_companions(Series(bval, bval, bvec, "fsl", {}, bshape, echo_time))
    table = table_of(series, selection)
    with blaming(bval, bvec):
        protocol, _ = select_volumes(table, selection)
    for note in table.notes:
        logging.getLogger(__name__).warning("%s", note)
    return protocol


def _run(options: argparse.Namespace) -> int:
    selection = Selection(options.b0_threshold, tuple(options.shells), options.bvalue_scaling)
    protocol = read_protocol(
        options.bval, options.bvec, selection, options.bshape, options.echo_time
    )
    from lfibids.cli.planning import checked_device
    from lfibids.io.inputs.priors import read_prior
    from lfibids.physics.models import get_model
    from lfibids.training.store import Store, default_folder

    store = Store([options.model_dir or default_folder()], checked_device(options.device))
    prior, threads = read_prior(options.prior), options.nprocs
    model = get_model(options.model, prior, options.model_revision, relaxes=protocol.relaxes)
    trained = store.obtain(
        model, protocol, effort=options.training_effort or 1, threads=threads or available_cpus()
    )
    print(trained.path)
    return 0
