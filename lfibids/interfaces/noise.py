"""The noise level, and denoising."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, isdefined, traits
from scipy.ndimage import binary_dilation, find_objects

from lfibids.inference.core.flags import UNUSABLE
from lfibids.inference.scan.denoise import denoise
from lfibids.inference.scan.noise_stage import estimate_noise
from lfibids.interfaces.base import ChainInputs, Step
from lfibids.interfaces.loading import SeriesInputs, acquisition_of
from lfibids.interfaces.networks import ModelInputs, model_of
from lfibids.io.formats.images import read_sigma
from lfibids.io.formats.text import blaming
from lfibids.io.inputs.record import Record
from lfibids.settings import DENOISED, NOISE_ESTIMATORS, NOISE_MODELS
from lfibids.training.store import scan_basis

logger = logging.getLogger(__name__)


class _NoiseInputs(ChainInputs, ModelInputs):
    sigma = traits.Either(traits.Float, File(exists=True), desc="σ in image units; else estimated")
    estimator = traits.Enum(*NOISE_ESTIMATORS, usedefault=True, desc="how σ is estimated")
    noise_model = traits.Enum(*NOISE_MODELS, usedefault=True, desc="the noise's distribution")
    denoised = traits.Enum(*DENOISED, usedefault=True, desc="whether the input was denoised")
    reason = traits.Str(desc="why `noise_model` was chosen, if the user did not choose it")
    source = traits.Str("the scan", usedefault=True, nohash=True, desc="names the scan in errors")


class EstimateNoise(Step):
    """Find σ, the reference signal and the noise model, and flag unusable voxels."""

    input_spec = _NoiseInputs

    def work(self, folder: Path) -> None:
        inputs, record = self.inputs, Record.load(self.inputs.record)
        arrays = self._arrays(("signal", "index"))
        mask = record.mask(arrays["index"])
        sigma = inputs.sigma if isdefined(inputs.sigma) else None
        if isinstance(sigma, str):
            sigma = read_sigma(Path(sigma), record.grid)[mask]
        model = model_of(inputs, record.protocol)
        with blaming(inputs.source):
            noise = estimate_noise(
                scan_basis(model, record.protocol),
                record.protocol,
                arrays["signal"],
                mask,
                sigma=sigma,
                estimator=inputs.estimator,
                noise_model=inputs.noise_model,
                denoised=inputs.denoised,
                threads=inputs.num_threads,
            )
        reason = inputs.reason or noise.reason
        usable = noise.voxels["noise_flags"] & UNUSABLE == 0
        snr = np.median(noise.voxels["reference"][usable]) / np.median(
            noise.voxels["sigma"][usable]
        )
        logger.info("Median SNR at b=0 is %.0f. Noise is %s: %s", snr, noise.model, reason)
        for note in noise.notes:
            logger.warning("%s", note)
        record = replace(record, notes=record.notes + noise.notes)
        found = replace(record, noise_model=noise.model, noise_reason=reason, noise_gain=noise.gain)
        self._pass_on(folder, noise.voxels, found)


class _DenoiseInputs(ChainInputs, SeriesInputs):
    pass


class Denoise(Step):
    """Replace the signal with its MP-PCA estimate. Patches reach past the mask, into the image."""

    input_spec = _DenoiseInputs

    def work(self, folder: Path) -> None:
        record, arrays = Record.load(self.inputs.record), self._arrays(("signal", "index"))
        mask = record.mask(arrays["index"])
        (box,) = find_objects(binary_dilation(mask, iterations=4).astype(np.uint8))
        inside = np.zeros_like(mask)
        inside[box] = True
        image = acquisition_of(self.inputs).read(inside, matched=mask)[0]
        if record.kept:
            image = (image / np.array(record.gains, np.float32))[:, record.kept]
            image[mask[inside]] = arrays["signal"]
        with blaming(*self.inputs.dwi):
            signal = denoise(image.reshape(*mask[box].shape, -1), mask[box])
        self._pass_on(folder, {"signal": signal})
