"""The noise stage: from masked signals to the noise level that every later stage uses.

σ is the thermal noise in a voxel, from the residuals' weakest principal components. All of the
residuals together are larger wherever motion and eddy currents add jitter from volume to volume.
To one voxel's fit that is noise like any other, and a fit that ignored it would report crossings
that are not there. So the fit allows for the whole *scatter*, up to `MOST_SCATTER` times σ.

A denoiser hides noise from both. With evidence w for it, from 0 to 1, and its gain g:

    scatter = residuals · g^w        σ = (weakest components)^(1 - w) · scatter^w

Nothing here is a switch, so σ changes smoothly with the data and the mask.
"""

from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.basis import Basis
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.flags import NO_DECAY, UNUSABLE, judge_noise, screen
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.decay import lacks_decay
from lfibids.inference.scan.hidden_noise import find_hidden_noise
from lfibids.inference.scan.residuals import split_scan
from lfibids.inference.scan.sigma import b0_sigma, measure_variances
from lfibids.physics.protocol import Protocol

# The fit allows for at most this many times σ. Larger errors mix different tissues, as when series
# are misregistered. They are left to show as misfit, and their voxels are flagged.
MOST_SCATTER = 2.0
# The user is told when a quarter of the voxels have residuals of more than this many times σ.
# Scans with no motion stay below 1.2.
_NOTABLE_SCATTER = 1.35


class NoiseLevel(NamedTuple):
    voxels: Arrays
    model: str
    reason: str
    gain: float
    notes: list[str]


def estimate_noise(
    basis: Basis,
    protocol: Protocol,
    signal: np.ndarray,
    mask: np.ndarray,
    *,
    sigma: np.ndarray | float | None = None,
    estimator: str = "residual",
    noise_model: str = "auto",
    denoised: str = "auto",
    threads: int = 1,
) -> NoiseLevel:
    """`signal` holds the voxels of `mask`. A given `sigma`, in image units, is used as it is."""
    fit = HarmonicFit(protocol, basis)
    screened = _screen(protocol, signal, threads)
    _require_some(screened["usable"])
    halves = split_scan(protocol, fit, signal, mask, screened)
    variances = measure_variances(
        protocol, fit, signal, mask, screened, halves, noise_model, threads
    )
    if sigma is None and estimator == "b0":
        sigma = b0_sigma(protocol, signal)

    residuals = np.sqrt(variances.residual)
    gain, notes = 1.0, []
    if sigma is None:
        evidence = 0.0
        if denoised != "no":
            hidden = find_hidden_noise(protocol, fit, signal, mask, screened, halves)
            evidence = 1.0 if denoised == "yes" else hidden.evidence
            gain = hidden.gain**evidence
        scatter = gain * residuals
        sigma = np.sqrt(variances.noise) ** (1 - evidence) * scatter**evidence
        notes = _describe_gain(gain, denoised) + _describe_scatter(scatter / sigma)
        scatter = np.minimum(scatter, MOST_SCATTER * sigma)
    else:
        scatter = sigma = np.broadcast_to(sigma, len(signal))

    levels = {"signal": signal, "scatter": scatter}
    voxels = map_batches(lambda batch: _judge(protocol, fit, batch, gain), levels, threads=threads)
    voxels["sigma"] = np.array(sigma, np.float32)
    _require_some(voxels["noise_flags"] & UNUSABLE == 0)
    return NoiseLevel(voxels, variances.model, variances.reason, gain, notes)


def _screen(protocol: Protocol, signal: np.ndarray, threads: int) -> Arrays:
    def screen_batch(batch: Arrays) -> Arrays:
        reference, usable = screen(protocol, batch["signal"])
        return {"reference": reference, "usable": usable}

    return map_batches(screen_batch, {"signal": signal}, threads=threads)


def _judge(protocol: Protocol, fit: HarmonicFit, batch: Arrays, gain: float) -> Arrays:
    """The stage's arrays, with the voxels that hold no tissue flagged."""
    voxels = judge_noise(protocol, batch["signal"], batch["scatter"], gain)
    rows = np.flatnonzero(voxels["noise_flags"] & UNUSABLE == 0)
    reference = voxels["reference"][rows]
    relative = batch["signal"][rows][:, protocol.weighted] / reference[:, None]
    # The array `noise` stops at the highest level that was trained for, which air exceeds.
    noise = np.maximum(batch["scatter"][rows] / reference, voxels["noise"][rows])
    empty = rows[lacks_decay(fit, relative, noise, protocol.shell_sizes[0])]
    voxels["noise_flags"][empty] = UNUSABLE | NO_DECAY
    return voxels


def _require_some(usable: np.ndarray) -> None:
    if not usable.any():
        raise DataError(
            "no voxel in the mask has a finite signal that is positive at b=0 and falls with b. "
            "Check that the mask and the gradient table belong to this image"
        )


def _describe_gain(gain: float, denoised: str) -> list[str]:
    if gain == 1:
        return []
    raised = f"so σ was raised to {gain:.2f} times their residuals"
    if denoised == "yes":
        return [f"The data were denoised, {raised}"]
    return [f"The data look denoised, {raised}. If they were not, give --denoised no"]


def _describe_scatter(over_sigma: np.ndarray) -> list[str]:
    upper_quartile = np.nanpercentile(over_sigma, 75)
    if upper_quartile < _NOTABLE_SCATTER:
        return []
    return [
        f"In a quarter of the voxels, the residuals are at least {upper_quartile:.1f} times the "
        "noise. σ was lowered to the noise alone, and the intervals allow for residuals of up to "
        f"{MOST_SCATTER:g} σ. Look for motion and eddy currents, or for series that are "
        "misregistered or differ in echo time or encoding"
    ]
