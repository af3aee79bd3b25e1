"""Steps and drift in the scanner's gain over a series.

A volume's level is the log of its mean over the most isotropic tissue. The gain is built up from
steps and from linear and quadratic drift (Vos et al., Magn Reson Med 77, 2017), by stepwise
regression on those levels. The b=0 volumes carry most of the evidence. Weighted volumes add to it
wherever a shell spans a change, and only they can place a step between two b=0 volumes.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.scan.gain_regression import GainRegression
from lfibids.inference.scan.outliers import finite
from lfibids.physics.protocol import SAME_B, Protocol

# Smaller changes, as logs, move the maps by less than they differ between two sound scans.
LEAST_STEP = 0.025
_LEAST_DRIFT = 0.035
# A change is added while it is this many standard errors large: there are hundreds of candidates.
_LEAST_Z = 5.0
_MOST_CHANGES = 30
# A gain must last this many volumes. A shorter excursion is motion, and is left to the outliers.
_SHORTEST_RUN = 8
# Where a stray volume and a step explain the levels nearly alike, this factor prefers the step.
_STRAY_DISCOUNT = 0.9
# A step's place is plausible if its z² is within this much, and this share, of the best place's.
_PLAUSIBLE_Z2, _PLAUSIBLE_SHARE = 12.0, 0.03
# This many weighted volumes on each side of a step, in the same shells, can show it without b=0.
_FEWEST_WEIGHTED = 5

# Apparent diffusivities in µm²/ms: tissue is below the first, and CSF above the second.
_TISSUE_DIFFUSIVITY, _CSF_DIFFUSIVITY = 1.5, 2.2
# Fewer voxels than these give no level that could be trusted.
_FEWEST_IN_TISSUE, _FEWEST_IN_CSF = 30, 10
# A voxel below this share of the median b=0 signal is background.
_BACKGROUND = 0.3
# A level is not taken lower than this share of its shell's mean, so that its log is finite.
_LOWEST_LEVEL = 0.05
# A step is no pure gain if CSF's differs from tissue's by this share of it.
_CSF_DISAGREES = 0.4


class Step(NamedTuple):
    """From `volume` on, the gain is `ratio` times what it was."""

    volume: int
    ratio: float
    places: tuple[int, int]  # the first and the last volume at which it could as well lie
    in_csf: float  # the ratio in CSF, if it clearly differs; else NaN


class Gains(NamedTuple):
    factors: np.ndarray  # (volume,) with a median of 1
    steps: list[Step]
    drift: np.ndarray  # (volume,) the smooth part of the log gain; zero if there is none


def find_gains(protocol: Protocol, signal: np.ndarray) -> Gains:
    """`signal` is a sample of voxels (voxel, volume), in the order of acquisition."""
    size = len(protocol)
    diffusivity = _diffusivity(protocol, signal)
    # In a water phantom, the slower half of the voxels stands for tissue.
    typical_diffusivity = np.nanmedian(np.r_[diffusivity, 0])
    tissue = signal[diffusivity < max(_TISSUE_DIFFUSIVITY, typical_diffusivity)]
    if len(tissue) < _FEWEST_IN_TISSUE:
        return Gains(np.ones(size), [], np.zeros(size))
    search = _Search(protocol, _levels(protocol, tissue))
    search.add_changes()
    search.drop_needless_changes()
    places = search.place_steps()

    drift = np.zeros(size)
    step_sizes = {}
    for column, amount in zip(search.chosen, search.fit.amounts(search.chosen), strict=True):
        if search.is_drift[column]:
            drift += amount * search.candidates[:, column]
        elif search.is_step[column] and abs(amount) >= LEAST_STEP:
            step_sizes[column] = amount
    if np.ptp(drift) < _LEAST_DRIFT:
        drift = np.zeros(size)

    log_gain = drift.copy()
    steps = []
    run_edges = [0, *sorted(step_sizes), size]
    csf = signal[diffusivity > _CSF_DIFFUSIVITY]
    for start, volume, end in zip(run_edges, run_edges[1:], run_edges[2:], strict=False):
        log_gain[volume:] += step_sizes[volume]
        in_csf = _step_in_csf(
            protocol, tissue, csf, np.arange(start, volume), np.arange(volume, end)
        )
        steps.append(Step(volume, float(np.exp(step_sizes[volume])), places[volume], in_csf))
    return Gains(np.exp(log_gain - np.sort(log_gain)[size // 2]), steps, drift)


class _Search:
    """Stepwise selection among the candidates: a step at each volume, which is the column of that
    number; two drifts; and each volume astray, which keeps it from passing for anything else."""

    def __init__(self, protocol: Protocol, levels: np.ndarray) -> None:
        size = len(protocol)
        time = np.linspace(-0.5, 0.5, size)
        self.candidates = np.column_stack([np.tri(size), time, 4 * time**2, np.eye(size)])
        kinds = np.repeat(["step", "drift", "stray"], [size, 2, size])
        self.is_step, self.is_drift, self.is_stray = (
            kinds == x for x in ("step", "drift", "stray")
        )
        self.fit = GainRegression(protocol, levels, self.candidates)
        self.chosen: list[int] = []
        self._protocol = protocol

    def add_changes(self) -> None:
        for _ in range(_MOST_CHANGES):
            scores, amounts = self._scores(self.chosen)
            # Other changes may yet double an amount, so half of the least one will do here.
            scores[~self.is_stray & (np.abs(amounts) < LEAST_STEP / 2)] = 0
            scores[np.flatnonzero(~self._would_last(self.chosen))] = 0
            scores[self.is_stray] *= _STRAY_DISCOUNT
            if scores.max() < _LEAST_Z**2:
                return
            self.chosen.append(int(scores.argmax()))

    def drop_needless_changes(self) -> None:
        """An early choice may have stood in for those that were found after it."""
        for column in [column for column in self.chosen if not self.is_stray[column]]:
            others = [other for other in self.chosen if other != column]
            if self.fit.scores(others)[0][column] < _LEAST_Z**2:
                self.chosen = others

    def place_steps(self) -> dict[int, tuple[int, int]]:
        """Move each step to its likeliest volume, and give the span of its plausible ones."""
        weighted = self._protocol.weighted
        starts_b0_block = np.roll(weighted, 1) & ~weighted
        places = {}
        for i in np.flatnonzero(self.is_step[self.chosen]):
            others = self.chosen[:i] + self.chosen[i + 1 :]
            scores = self._scores(others)[0][self.is_step]
            slack = _PLAUSIBLE_SHARE * scores.max()
            plausible = np.flatnonzero(scores >= scores.max() - slack - _PLAUSIBLE_Z2)
            # A run most often starts with its b=0 volumes. That settles a near tie, and no more.
            scores[starts_b0_block] += slack + _PLAUSIBLE_Z2 / 2
            scores[~self._would_last(others)] = -np.inf
            if np.isfinite(scores[plausible]).any():
                self.chosen[i] = int(plausible[scores[plausible].argmax()])
            places[self.chosen[i]] = (int(plausible[0]), int(plausible[-1]))
        return places

    def _scores(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """As the regression's, but 0 for a step that the protocol cannot show."""
        scores, amounts = self.fit.scores(chosen)
        scores[self.is_step] *= _can_show_a_step(self._protocol)
        return scores, amounts

    def _would_last(self, chosen: list[int]) -> np.ndarray:
        """(volume,) where a further step would leave no short run."""
        size = len(self._protocol)
        run_edges = np.array([0, size, *(column for column in chosen if self.is_step[column])])
        return np.abs(np.arange(size)[:, None] - run_edges).min(1) >= _SHORTEST_RUN


def _can_show_a_step(protocol: Protocol) -> np.ndarray:
    """(volume,) where a step can be told from a stray volume or two at the end of their shell.

    Taken for a step, those would have all later shells scaled.
    """
    in_shell = np.eye(len(protocol.shell_sizes))[protocol.shell]
    before = in_shell.cumsum(0) - in_shell  # (volume, shell)
    on_both_sides = np.minimum(before, protocol.shell_sizes - before)
    weighted_before = before[:, 1:].sum(1)
    # A run may well have a single b=0 volume. Within a block of them, one alone is a stray.
    among_weighted = (weighted_before > 0) & (weighted_before < protocol.weighted.sum())
    fewest_b0 = np.where(among_weighted, 1, 2)
    by_b0 = on_both_sides[:, 0] >= fewest_b0
    return by_b0 | (on_both_sides[:, 1:].sum(1) >= _FEWEST_WEIGHTED)


def _diffusivity(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    """(voxel,) from the shell nearest b=1000 at b=0's echo time; NaN in the background."""
    shells = protocol.shells
    distance = np.abs(shells.bvals - 1) + np.abs(shells.echoes - shells.echoes[0])
    shell = 1 + distance[1:].argmin()
    b0 = np.median(finite(signal[:, protocol.shell == 0]), axis=1)
    weighted = np.median(finite(signal[:, protocol.shell == shell]), axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        diffusivity = np.log(b0 / weighted) / (shells.bvals[shell] - shells.bvals[0])
    return np.where(b0 > _BACKGROUND * np.median(b0), diffusivity, np.nan)


def _levels(protocol: Protocol, tissue: np.ndarray) -> np.ndarray:
    """(volume,) the log of each volume's signal over its shell's mean."""
    tissue = finite(tissue)
    in_shell = np.eye(len(protocol.shell_sizes))[protocol.shell]
    shell_means = tissue @ in_shell / protocol.shell_sizes
    ratios = tissue / shell_means[:, protocol.shell].clip(1e-30)
    # The third of the voxels that vary least are the most isotropic, and hold no lost slice.
    isotropic = ratios[:, protocol.weighted].std(1).argsort(kind="stable")[: len(tissue) // 3]
    ratios = ratios[isotropic]
    # Their mean is a smooth function of the direction, which a median is not. The b=0 volumes take
    # the median, which a slice lost in one of them does not move.
    levels = np.where(protocol.directional, ratios.mean(0), np.median(ratios, axis=0))
    return np.log(np.maximum(levels, _LOWEST_LEVEL))


def _step_in_csf(
    protocol: Protocol, tissue: np.ndarray, csf: np.ndarray, before: np.ndarray, after: np.ndarray
) -> float:
    """The step's ratio at b=0 in CSF, if it is unlike that in tissue; else NaN.

    A longer echo time darkens tissue and hardly touches CSF, where a gain treats both alike.
    """
    is_b0 = ~protocol.weighted & (protocol.bvals <= protocol.bvals.min() + SAME_B)
    before, after = before[is_b0[before]], after[is_b0[after]]
    if not (len(before) and len(after)) or len(csf) < _FEWEST_IN_CSF:
        return np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        in_tissue = np.nanmedian(tissue[:, after].mean(1) / tissue[:, before].mean(1))
        in_csf = np.nanmedian(csf[:, after].mean(1) / csf[:, before].mean(1))
    tolerated = max(LEAST_STEP, _CSF_DISAGREES * abs(np.log(in_tissue)))
    return float(in_csf) if abs(np.log(in_csf / in_tissue)) > tolerated else np.nan
