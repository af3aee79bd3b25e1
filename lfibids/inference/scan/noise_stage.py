"""The noise stage as a whole: from masked signals to what the later stages need."""

from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.basis import Basis, prior_basis
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.flags import UNUSABLE, judge_noise, screen
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.hidden_noise import noise_gain
from lfibids.inference.scan.sigma_check import check_sigma
from lfibids.inference.scan.sigma_estimators import (
    b0_sigma,
    choose_noise_model,
    pool_sigma,
    residual_variances,
)
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol


class NoiseLevel(NamedTuple):
    voxels: Arrays
    model: str
    reason: str
    gain: float
    notes: list[str]


def estimate_noise(
    model: Model,
    protocol: Protocol,
    signal: np.ndarray,
    mask: np.ndarray,
    *,
    sigma: np.ndarray | float | None = None,
    estimator: str = "residual",
    noise_model: str = "auto",
    threads: int = 1,
    basis: Basis | None = None,
) -> NoiseLevel:
    """`signal` holds the voxels of `mask`. A given `sigma`, in image units, is used as it is."""
    reason, gain, from_residuals = "as requested", 1.0, sigma is None and estimator == "residual"
    notes: list[str] = []
    fit = HarmonicFit(protocol, basis or prior_basis(model, protocol))
    if from_residuals:
        screened = map_batches(
            lambda batch: {"usable": screen(protocol, batch["signal"])[1]},
            {"signal": signal},
            threads=threads,
        )
        gain = noise_gain(protocol, fit, signal, mask, screened["usable"])
    if noise_model == "auto" or from_residuals:
        wary = model.revision > 1 and gain == 1
        residuals = map_batches(
            lambda batch: residual_variances(protocol, fit, batch["signal"], gain, wary=wary),
            {"signal": signal},
            threads=threads,
        )
    if noise_model == "auto":
        noise_model, reason = choose_noise_model(residuals)
    if from_residuals:
        sigma = pool_sigma(residuals[noise_model], mask)
        # Denoising empties the other evidence too.
        if gain == 1 and (lower := check_sigma(protocol, fit, signal, mask, sigma, threads)):
            sigma = lower.sigma
            notes.append(
                f"THE MODEL FITS POORLY. Its residuals are {lower.ratio:.1f} times the noise that "
                f"{lower.evidence} show, so σ was taken from those and the rest counts as misfit. "
                "Look for motion, or for series that are misregistered or differ in echo time or "
                "encoding"
            )
    elif sigma is None:
        sigma = b0_sigma(protocol, signal)
    voxels = map_batches(
        lambda batch: judge_noise(protocol, batch["signal"], batch["sigma"], gain),
        {"signal": signal, "sigma": np.broadcast_to(sigma, len(signal))},
        threads=threads,
    )
    if (voxels["noise_flags"] & UNUSABLE).all():
        raise DataError(
            "no voxel in the mask has a finite signal that is positive at b=0. Check that the mask "
            "and the gradient table belong to this image"
        )
    return NoiseLevel(voxels, noise_model, reason, gain, notes)
