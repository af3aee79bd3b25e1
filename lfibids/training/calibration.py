"""Whether networks can be trusted on a gradient table, judged on fresh simulations."""

import numpy as np

from lfibids.inference.core.networks import Networks
from lfibids.inference.stages import Stages
from lfibids.physics.protocol import Protocol
from lfibids.settings import Method
from lfibids.training.scoring import fit_simulation, score, simulate

_LEAST_COVERAGE = 0.9
_MOST_OVERCONFIDENCE = 0.06  # by which the stated chance of the likeliest count may exceed its rate
_VOXELS = 600  # of each count


def shortfall(networks: Networks, protocol: Protocol, threads: int) -> str | None:
    """What is wrong with the 95% intervals or the count's probabilities, if anything is."""
    rng = np.random.default_rng(1)
    truth = simulate(rng, networks.model, protocol, _VOXELS)
    noise = 1 / rng.choice([10, 20, 50], len(truth["signal"]))
    stages = Stages(networks, protocol, True, Method(samples=200, bootstrap=0))
    maps = fit_simulation(rng, stages, truth, noise, threads)
    for count in range(1, max(networks.model.counts) + 1):
        result = score(truth, maps, count)
        for name, coverage in result.coverage.items():
            chance = 3 * np.sqrt(0.05 * 0.95 * count / result.fibers)
            if coverage < _LEAST_COVERAGE - chance:
                return (
                    f"with {count} fibers, 95% intervals of {name} cover the truth in "
                    f"{coverage:.0%} of simulations"
                )
    probability = np.nan_to_num(maps["nfibers_prob"])
    stated, right = probability.max(1).mean(), np.mean(probability.argmax(1) == truth["nfibers"])
    if stated - right > _MOST_OVERCONFIDENCE:
        return f"the likeliest count is given a chance of {stated:.0%}, and is right in {right:.0%}"
    return None
