"""Make the networks that the package ships: `python -m lfibids.training.shipped MODEL KIND FOLDER`.

The training is seeded, and the same command goes on from where it was stopped. The shipped files
are left alone, since a new one would change every study's maps.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfibids.inference.core.networks import Networks
from lfibids.physics.model import Model
from lfibids.physics.models import MODELS, get_model
from lfibids.physics.protocol import Protocol
from lfibids.progress import progress
from lfibids.resources import available_cpus
from lfibids.training.archive import load_networks, save_networks
from lfibids.training.protocols import DEMO, Signature, any_protocol, vary
from lfibids.training.store import network_name, starter_path
from lfibids.training.train import Schedule, train, untrained

# By model, revision and kind. A model with no demo networks uses its starter as it is.
_SCHEDULES = {
    ("smdelta", 1, "starter"): Schedule(3000, 2500, 3e-3),
    ("smdelta", 1, "demo"): Schedule(1200, 3200, 1.5e-3),
    ("smwatson", 1, "starter"): Schedule(3000, 4500, 3e-3),
    ("smwatson", 1, "demo"): Schedule(600, 1600, 1e-3),
    ("smwatson", 2, "starter"): Schedule(12_000, 16_000, 3e-3),
    ("smwatson", 3, "starter"): Schedule(11_000, 11_000, 3e-3),
}
_DEMO_EFFORT = 3.0  # about what those schedules are, in units of a first-use training


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    model = get_model(options.model, revision=options.revision)
    schedule = _SCHEDULES.get((model.name, model.revision, options.kind))
    if not schedule:
        parser.error(f"revision {model.revision} of {model.name} ships no {options.kind} networks")

    recipe = _starter_recipe(model) if options.kind == "starter" else _demo_recipe(model)
    path = options.folder / recipe.file_name
    with progress("Training", schedule.odf_steps + schedule.mdn_steps, "steps") as advance:
        networks = train(
            recipe.start,
            recipe.protocols,
            schedule,
            threads=options.threads,
            advance=advance,
            checkpoints=path.with_suffix(".checkpoints"),
        )
    save_networks(path, networks, recipe.signature, recipe.effort)
    logging.info("Wrote %s", path)


class _Recipe(NamedTuple):
    start: Networks
    protocols: Callable[[np.random.Generator], Protocol]  # draws one for each block of simulations
    signature: Signature | None  # of the one protocol that they serve, if so
    effort: float
    file_name: str


def _starter_recipe(model: Model) -> _Recipe:
    """From nothing, for any ordinary protocol."""
    start = untrained(model)
    if model.basis_model != model:
        # A basis that is computed again is not quite the shipped one, which stored features are of.
        start = replace(start, basis=load_networks(starter_path(model.basis_model)).networks.basis)
    return _Recipe(start, any_protocol, None, 0.0, starter_path(model).name)


def _demo_recipe(model: Model) -> _Recipe:
    """From the starter, for the demo's protocol."""
    starter = load_networks(starter_path(model)).networks
    signature = Signature.of(DEMO)
    file_name = network_name(model, signature, _DEMO_EFFORT)
    return _Recipe(starter, lambda rng: vary(rng, DEMO), signature, _DEMO_EFFORT, file_name)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=MODELS)
    parser.add_argument(
        "kind", choices=["starter", "demo"], help="the demo starts from the starter"
    )
    parser.add_argument("folder", type=Path, help="for the networks and the checkpoints")
    parser.add_argument("--threads", type=int, default=available_cpus())
    parser.add_argument("--revision", type=int, help="default: the latest")
    return parser


if __name__ == "__main__":
    main()
