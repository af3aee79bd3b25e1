"""Make the networks that the package ships: `python -m lfibids.training.shipped MODEL KIND`."""

import argparse
import logging

from lfibids.physics.models import MODELS, get_model
from lfibids.progress import progress
from lfibids.resources import available_cpus
from lfibids.training.archive import load_networks, save_networks
from lfibids.training.protocols import DEMO, Signature, any_protocol, vary
from lfibids.training.store import SHIPPED, network_name, starter_path
from lfibids.training.train import Schedule, train, untrained

_STARTER = {"smdelta": Schedule(3000, 2500, 3e-3), "smwatson": Schedule(3000, 4500, 3e-3)}
_DEMO = {"smdelta": Schedule(1200, 3200, 1.5e-3), "smwatson": Schedule(600, 1600, 1e-3)}
_DEMO_EFFORT = 3.0  # about what those schedules are, in units of a first-use training


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=MODELS)
    parser.add_argument(
        "kind", choices=["starter", "demo"], help="the demo starts from the starter"
    )
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    model, is_starter = get_model(options.model), options.kind == "starter"
    start = untrained(model) if is_starter else load_networks(starter_path(model.name)).networks
    schedule = (_STARTER if is_starter else _DEMO)[model.name]
    protocols = any_protocol if is_starter else lambda rng: vary(rng, DEMO)
    with progress("Training", schedule.odf_steps + schedule.mdn_steps, "steps") as advance:
        networks = train(start, protocols, schedule, threads=available_cpus(), advance=advance)
    if is_starter:
        save_networks(starter_path(model.name), networks, None, 0)
    else:
        signature = Signature.of(DEMO)
        path = SHIPPED / network_name(model, signature, _DEMO_EFFORT)
        save_networks(path, networks, signature, _DEMO_EFFORT)


if __name__ == "__main__":
    main()
