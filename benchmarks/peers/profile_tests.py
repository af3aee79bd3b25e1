"""FA along the same bundles, tested as usual: the largest t over windows, by permutation."""

from collections.abc import Sequence

import numpy as np

from benchmarks.people import Person
from lfibids.groups.design import Design
from lfibids.groups.resampling import ALPHA
from lfibids.groups.windows import window_spans
from lfibids.tracts.features import BLOCKS

_PERMUTATIONS = 600


def differing_bundles(people: Sequence[Person], design: Design, seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    contrasts = rng.permuted(np.tile(design.regressor, (_PERMUTATIONS, 1)), axis=1)
    contrasts[0] = design.regressor
    largest = {}
    for bundle in set.intersection(*map(set, people)):
        fa = np.array([person[bundle].fa for person in people])
        spans = window_spans(np.isfinite(fa).all(0))
        inside = (spans[:, :1] <= np.arange(BLOCKS)) & (np.arange(BLOCKS) <= spans[:, 1:])
        sums = design.adjusted(np.nan_to_num(fa) @ inside.T)
        # This correlation is monotone in t.
        largest[bundle] = np.abs(contrasts @ (sums / sums.std(0))).max(1, initial=0)
    overall = np.max(list(largest.values()), axis=0)
    return [name for name, own in largest.items() if np.mean(overall >= own[0]) < ALPHA]
