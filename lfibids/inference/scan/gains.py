"""Steps and drift in the scanner's gain over a series.

A volume's level is the log of its mean over the most isotropic tissue. It is

    its shell's offset + a smooth function of its direction + log gain + noise,

and the gain is built up greedily, by generalised least squares, from steps and from linear and
quadratic drift. The b=0 volumes carry most of the evidence. Weighted volumes add to it wherever a
shell spans a change, and that is all that can place a step between two b=0 volumes.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import even_legendre

LEAST_CHANGE, LEAST_DRIFT = 0.025, 0.035
_LEAST_Z = 5.0
_AS_GOOD, _SLACK = 12.0, 0.03  # a step placed worse by this z², and this share, is as plausible
_LEAST_NOISE = 0.002
_FEWEST_VOXELS, _FEWEST_IN_FLUID = 30, 10
_TISSUE, _FLUID = 1.5, 2.2  # µm²/ms: the highest and the lowest apparent diffusivity
_MOST_CHANGES = 30
_FEWEST_WEIGHTED = 5  # volumes that can show a step without a b=0 volume


class Step(NamedTuple):
    """From `volume` on, the gain is `ratio` times what it was."""

    volume: int
    ratio: float
    places: tuple[int, int]  # the first and the last volume at which it could as well lie
    in_fluid: float  # the ratio in CSF, if it clearly differs; else NaN


class Gains(NamedTuple):
    factors: np.ndarray  # (volume,) with a median of 1
    steps: list[Step]
    drift: float  # the log of its largest over its least gain; negative if it falls


def find_gains(protocol: Protocol, signal: np.ndarray) -> Gains:
    """`signal` is a sample of voxels (voxel, volume), in the order of acquisition."""
    size, diffusivity = len(protocol), _diffusivity(protocol, signal)
    tissue = signal[diffusivity < max(_TISSUE, np.nanmedian(np.r_[diffusivity, 0]))]
    if len(tissue) < _FEWEST_VOXELS:
        return Gains(np.ones(size), [], 0)
    levels = _levels(protocol, tissue)
    time = np.linspace(-0.5, 0.5, size)
    candidates = np.column_stack([np.tri(size), time, 4 * time**2, np.eye(size)])
    candidates[:, :size] *= _supported(protocol)
    drifts, fit = [size, size + 1], _Regression(protocol, levels, candidates)
    chosen: list[int] = []
    for _ in range(_MOST_CHANGES):
        scores, amounts = fit.scores(chosen)
        scores[: size + 2] *= np.abs(amounts[: size + 2]) > LEAST_CHANGE / 2
        # One stray volume is left to the outliers, unless a step explains it as well.
        scores[size + 2 :] *= 0.9
        if scores.max() < _LEAST_Z**2:
            break
        chosen.append(int(scores.argmax()))
    # A drift may have stood in for steps that were found after it.
    for column in [column for column in chosen if column < size + 2]:
        others = [other for other in chosen if other != column]
        chosen = others if fit.scores(others)[0][column] < _LEAST_Z**2 else chosen

    places = {}
    for i, column in enumerate(chosen):
        if column < size:
            chosen[i], places[i] = _placed(protocol, fit, chosen[:i] + chosen[i + 1 :])
    amounts = fit.amounts(chosen)
    steps = {
        c: (a, places[i])
        for i, (c, a) in enumerate(zip(chosen, amounts, strict=True))
        if c < size and abs(a) >= LEAST_CHANGE
    }
    drift = candidates[:, chosen] @ (amounts * np.isin(chosen, drifts))
    drift *= np.ptp(drift) >= LEAST_DRIFT
    logs = drift + sum(candidates[:, column] * amount for column, (amount, _) in steps.items())
    edges, fluid = [0, *sorted(steps), size], signal[diffusivity > _FLUID]
    found = [
        Step(
            at,
            float(np.exp(steps[at][0])),
            steps[at][1],
            _in_fluid(protocol, tissue, fluid, edges[i : i + 3]),
        )
        for i, at in enumerate(edges[1:-1])
    ]
    typical = np.sort(logs)[size // 2]
    return Gains(
        np.exp(logs - typical), found, float(np.copysign(np.ptp(drift), drift[-1] - drift[0]))
    )


class _Regression:
    """Least squares on whitened levels. How much they vary with direction is learnt from them."""

    def __init__(self, protocol: Protocol, levels: np.ndarray, candidates: np.ndarray) -> None:
        same = protocol.shell[:, None] == protocol.shell
        reach = np.minimum(protocol.bvals, 1) * np.abs(protocol.shapes)
        legendre = even_legendre(protocol.bvecs @ protocol.bvecs.T, 9)[..., 1:]
        directions = same * np.outer(reach, reach) * (legendre @ 0.25 ** np.arange(8))
        shells = np.eye(protocol.shell.max() + 1)[protocol.shell]
        jitter = shells * (protocol.bvals - protocol.shell_bvals[protocol.shell])[:, None]
        fixed = np.column_stack([shells, jitter[:, np.ptp(jitter, 0) > 0.004]])
        free = np.linalg.svd(fixed)[0][:, fixed.shape[1] :]
        power, modes = np.linalg.eigh(free.T @ directions @ free)
        self._power, modes = np.maximum(power, 0), free @ modes
        self._levels, self._candidates = levels @ modes, modes.T @ candidates

    def scores(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """z² and the amount of each candidate, were it added to those chosen."""
        levels, candidates = self._whitened(chosen)
        known = np.linalg.qr(candidates[:, chosen])[0]
        levels, candidates = (x - known @ (known.T @ x) for x in (levels, candidates))
        lengths = (candidates**2).sum(0)
        amounts = levels @ candidates / np.where(lengths > 1e-4, lengths, np.inf)
        explained = amounts**2 * lengths
        variance = (levels @ levels - explained.max()) / (len(levels) - len(chosen))
        return explained / max(variance, _LEAST_NOISE**2), amounts

    def amounts(self, chosen: list[int]) -> np.ndarray:
        levels, candidates = self._whitened(chosen)
        return np.linalg.lstsq(candidates[:, chosen], levels)[0]

    def _whitened(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        def cost(weights: np.ndarray) -> float:
            levels, known = self._levels * weights, self._candidates[:, chosen] * weights[:, None]
            residual = levels - known @ np.linalg.lstsq(known, levels)[0]
            return np.log(np.mean(residual**2) + _LEAST_NOISE**2) / 2 - np.log(weights).mean()

        weights = min(
            ((1 + ratio * self._power) ** -0.5 for ratio in 4.0 ** np.arange(-1, 9)), key=cost
        )
        return self._levels * weights, self._candidates * weights[:, None]


def _supported(protocol: Protocol) -> np.ndarray:
    """(volume,) where a step can be told from a stray volume or two at the end of their shell.

    Taken for a step, these would have all later shells scaled.
    """
    shells = np.eye(protocol.shell.max() + 1)[protocol.shell]
    before = shells.cumsum(0) - shells
    fewer = np.minimum(before, shells.sum(0) - before)
    weighted = before[:, 1:].sum(1)
    # A run may well have a single b=0 volume, but not stand alone in the others' block.
    between_runs = (weighted > 0) & (weighted < protocol.weighted.sum())
    return (fewer[:, 0] >= 2 - between_runs) | (fewer[:, 1:].sum(1) >= _FEWEST_WEIGHTED)


def _placed(protocol: Protocol, fit: _Regression, others: list[int]) -> tuple[int, tuple[int, int]]:
    """A step's likeliest place, and the span of those that the data cannot tell from it."""
    scores = fit.scores(others)[0][: len(protocol)]
    plausible = np.flatnonzero(scores > (1 - _SLACK) * scores.max() - _AS_GOOD)
    # A run most often starts with its b=0 volumes. That settles a near tie, and no more.
    starts = np.roll(protocol.weighted, 1) & ~protocol.weighted
    best = plausible[(scores + starts * (_SLACK * scores.max() + _AS_GOOD / 2))[plausible].argmax()]
    return int(best), (int(plausible[0]), int(plausible[-1]))


def _diffusivity(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    """From the shell nearest b=1000; NaN in voxels that are dark or lack a value."""
    shells = protocol.shells
    shell = 1 + (np.abs(shells.bvals - 1) + np.abs(shells.echoes - shells.echoes[0]))[1:].argmin()
    with np.errstate(invalid="ignore", divide="ignore"):
        b0, weighted = (
            np.median(np.nan_to_num(signal[:, protocol.shell == s]), axis=1) for s in (0, shell)
        )
        bright = b0 > 0.3 * np.median(b0)
        return np.where(
            bright, np.log(b0 / weighted) / (shells.bvals[shell] - shells.bvals[0]), np.nan
        )


def _levels(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    signal, shells = (
        np.nan_to_num(signal, posinf=0, neginf=0),
        np.eye(protocol.shell.max() + 1)[protocol.shell],
    )
    ratios = signal / np.maximum(signal @ (shells / shells.sum(0)) @ shells.T, 1e-30)
    calm = ratios[:, protocol.weighted].std(1).argsort(kind="stable")[: len(signal) // 3]
    # A mean is smooth in the direction, and a median is deaf to a lost slice.
    levels = np.where(protocol.directional, ratios[calm].mean(0), np.median(ratios, axis=0))
    return np.log(np.maximum(levels, 0.05))


def _in_fluid(protocol: Protocol, tissue: np.ndarray, fluid: np.ndarray, edges: list[int]) -> float:
    """A longer echo time darkens tissue and hardly touches CSF, where a gain treats both alike."""
    b0 = np.flatnonzero(~protocol.weighted)
    before, after = (b0[(start <= b0) & (b0 < end)] for start, end in pairwise(edges))
    if min(len(before), len(after), len(fluid) // _FEWEST_IN_FLUID) == 0:
        return np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        of_tissue, of_fluid = (
            np.nanmedian(x[:, after].mean(1) / x[:, before].mean(1)) for x in (tissue, fluid)
        )
    differs = abs(np.log(of_fluid / of_tissue)) > max(LEAST_CHANGE, 0.4 * abs(np.log(of_tissue)))
    return float(of_fluid) if differs else np.nan
