"""`lfibids-phantom`: a simulated BIDS dataset with its truth."""

import argparse
import logging

from lfibids.cli.command import run_command
from lfibids.cli.options import Parser, add_encoding_options, add_table_options, number, path
from lfibids.cli.train import read_protocol
from lfibids.errors import UsageError
from lfibids.settings import MODEL_NAMES, NOISE_MODELS, Selection

_CHANGES = {"da": 1.0, "depar": 1.0, "deperp": 0.3, "awf": 0.3, "odi": 0.04, "fan": 0.1}


def _change(text: str) -> tuple[str, float]:
    name, _, amount = text.partition("=")
    if name not in _CHANGES:
        raise argparse.ArgumentTypeError(
            f"write it like awf=-0.1, for one of {', '.join(_CHANGES)}"
        )
    return name, number(float, -_CHANGES[name], _CHANGES[name])(amount)


def build_parser() -> Parser:
    parser = Parser(
        "lfibids-phantom",
        "Write a BIDS dataset of two crossing bundles, with its truth under sourcedata/truth.",
    )
    parser.add_argument("output_dir", type=path, metavar="OUTPUT_DIR", help="the dataset to make")
    parser.add_argument(
        "--model",
        choices=MODEL_NAMES,
        default=MODEL_NAMES[0],
        help="smwatson adds fans, grey matter and CSF (default: %(default)s)",
    )
    parser.add_argument(
        "--noise-model",
        choices=NOISE_MODELS[1:],
        default="rician",
        help="the noise's distribution (default: %(default)s)",
    )
    for flag, kind, default, text in (
        ("--snr", number(float, 0.1), 30, "S0 over σ in white matter, at the shortest echo time"),
        ("--size", number(int, 16, 256), 40, "voxels along each side of a slice"),
        ("--slices", number(int, 1, 128), 5, "slices"),
        ("--subjects", number(int, 1), 1, "subjects, who differ in their noise"),
        ("--random-seed", number(int, 0), 0, "for the noise"),
    ):
        text += " (default: %(default)s)"
        parser.add_argument(flag, type=kind, default=default, metavar="N", help=text)
    parser.add_argument(
        "--change",
        type=_change,
        action="append",
        metavar="PARAMETER=AMOUNT",
        help="make a study, with an atlas in sourcedata/atlas: subjects' tissue varies, and every "
        "second one is a patient whose fast bundle differs by this where it crosses the slow one. "
        "May be repeated",
    )
    parser.add_argument(
        "--bval", type=path, metavar="FILE", help="b-values (default: 60 at 1000 and 60 at 3000)"
    )
    parser.add_argument("--bvec", type=path, metavar="FILE", help="the vectors that go with --bval")
    add_table_options(parser)
    add_encoding_options(parser)
    return parser


def main(arguments: list[str] | None = None) -> int:
    return run_command(build_parser(), _run, arguments)


def _run(options: argparse.Namespace) -> int:
    if bool(options.bval) != bool(options.bvec):
        raise UsageError("give both --bval and --bvec, or neither")
    if not options.bval and (options.bshape is not None or options.echo_time):
        raise UsageError("--bshape and --echo-time describe a table. Give --bval and --bvec too")
    import numpy as np

    from lfibids.io.outputs.dataset import describe_dataset
    from lfibids.io.outputs.phantom import write_atlas, write_participants, write_phantom
    from lfibids.physics.phantom import make_phantom
    from lfibids.physics.simulation import add_noise
    from lfibids.training.protocols import DEMO

    selection = Selection(options.b0_threshold, tuple(options.shells), options.bvalue_scaling)
    protocol = (
        read_protocol(options.bval, options.bvec, selection, options.bshape, options.echo_time)
        if options.bval
        else DEMO
    )
    describe_dataset(options.output_dir, "Two crossing bundles", "lfibids-phantom", None)
    rng, groups = np.random.default_rng(options.random_seed), {}
    shape, parallel = (options.size, options.slices), options.model == "smdelta"
    phantom = make_phantom(protocol, *shape, parallel=parallel)
    white = phantom.truth["nfibers"] > 0
    reference = (
        phantom.signal[white][:, ~protocol.weighted]
        if protocol.relaxes
        else phantom.truth["s0"][white]
    )
    sigma = float(reference.mean()) / options.snr
    for subject in range(1, options.subjects + 1):
        if options.change:
            groups[f"{subject:02}"] = "control" if subject % 2 else "patient"
            change = None if subject % 2 else dict(options.change)
            phantom = make_phantom(protocol, *shape, parallel=parallel, rng=rng, change=change)
        clean = np.zeros((*phantom.mask.shape, len(protocol)), np.float32)
        clean[phantom.mask] = phantom.signal
        image = add_noise(rng, clean, sigma, options.noise_model == "rician")
        write_phantom(
            options.output_dir, f"{subject:02}", protocol, phantom, image, study=bool(groups)
        )
    if groups:
        write_atlas(options.output_dir, list(groups), phantom.mask.shape)
        write_participants(options.output_dir, groups, rng.integers(20, 70, len(groups)))
    logging.getLogger(__name__).info("Wrote the phantom to %s", options.output_dir)
    return 0
