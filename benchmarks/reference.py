"""Setting the command's results beside the MCMC reference, on the same voxels."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import PARAMETERS, S0, Case, kept
from benchmarks.pages import figures
from benchmarks.peers import mcmc
from lfibids.inference.core.batches import Arrays, take
from lfibids.physics.model import Model
from lfibids.training.scoring import score

HEADER = ["fibers", "measure", *PARAMETERS]
_VOXELS = {1: 900, 2: 450, 3: 300}
_STEPS = {1: 24_000, 2: 60_000, 3: 60_000}


def beside_mcmc(
    model: Model, case: Case, truth: Arrays, maps: Arrays, noise: float, folder: Path
) -> Iterator[list[object]]:
    """Table rows, from the first voxels of each count that the command counted rightly."""
    for n in (1, 2, 3):

        def reference(n: int = n) -> Arrays:
            rows = np.flatnonzero((truth["nfibers"] == n) & (maps["nfibers"] == n))[: _VOXELS[n]]
            axes = maps["dir"][rows].reshape(-1, 3, 3)[:, :n]
            signal = case.read()[rows] / np.float32(S0)
            return mcmc.sample(model, case.protocol(), signal, noise, axes, _STEPS[n]) | {
                "rows": rows
            }

        chains = kept(folder / f"mcmc-{n}.npz", reference)
        both = maps["nfibers"][chains["rows"]] == n
        chains = take(chains, both)
        own_truth, own_maps = take(truth, chains["rows"]), take(maps, chains["rows"])
        exact, ours = score(own_truth, chains, n), score(own_truth, own_maps, n)
        for label, values in (
            (f"MCMC's error ({exact.fibers} fibers, AE {exact.angle:.2f}°)", exact.error),
            ("MCMC's coverage", exact.coverage),
        ):
            yield [n, label, *figures(values[p] for p in PARAMETERS)]
        for label, mine, theirs in (
            (f"our error over MCMC's (our AE {ours.angle:.2f}°)", ours.error, exact.error),
            ("our HDR size over MCMC's", ours.size, exact.size),
        ):
            yield [n, label, *figures((mine[p] / theirs[p] for p in PARAMETERS), 2)]
