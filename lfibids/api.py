"""The method on arrays, in the manner of DIPY's models."""

import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lfibids.errors import DataError, UsageError
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.microstructure.posterior import mean_signal
from lfibids.inference.scan.noise_stage import estimate_noise
from lfibids.inference.scan.nonlinearity import Nonlinearity, deviations
from lfibids.inference.scan.repair import repair_scan
from lfibids.inference.stages import Stages
from lfibids.physics.encoding import checked_echoes, from_btensors
from lfibids.physics.models import get_model
from lfibids.physics.prior import Prior
from lfibids.physics.protocol import ECHO_TOLERANCE, UNWEIGHTED, Protocol
from lfibids.physics.sphere import unit
from lfibids.resources import available_cpus
from lfibids.settings import B0_THRESHOLD, DENOISED, NOISE_ESTIMATORS, NOISE_MODELS, Method
from lfibids.training.store import Store, default_folder, scan_basis

__all__ = ["MultiFiberFit", "MultiFiberModel", "Prior"]


class MultiFiberModel:
    """Up to three fibers in a voxel, each with its own standard-model parameters.

        S / S0 = sum_i <zin_i exp(-b da_i x²) + zex_i exp(-b deperp_i - b (depar_i - deperp_i) x²)>
                 + rest + fw exp(-b D)

    Here x is the cosine between the gradient and an axon. "smwatson" averages <...> over a Bingham
    density about fiber i, and the rest is tissue in no reported fiber. Its revision 1 has a Watson
    density and no rest. "smdelta" has parallel axons and nothing else.

    `gtab` is a DIPY gradient table, or anything with `bvals` (s/mm²) and `bvecs`. Its `btens` are
    read if it has them. `echo_times` are each volume's, in seconds or ms. The other
    arguments are the command's options of the same names; docs/python.md lists them. Where the
    shipped networks do not serve, others are trained at the first `fit`, and stored.
    """

    def __init__(
        self,
        gtab: Any,
        *,
        model: str = "smwatson",
        prior: Prior | None = None,
        samples: int = Method.samples,
        bootstrap: int | None = Method.bootstrap,
        hdr_level: float = Method.hdr_level,
        random_seed: int = Method.seed,
        noise_model: str = "auto",
        noise_estimator: str = "residual",
        b0_threshold: float = B0_THRESHOLD,
        model_dir: str | os.PathLike | None = None,
        training_effort: float | None = None,
        num_threads: int | None = None,
        device: str = "cpu",
        model_revision: int | None = None,
        echo_times: np.ndarray | float | None = None,
        repair: bool = True,
        denoised: str = "auto",
    ) -> None:
        for value, choices in (
            (noise_model, NOISE_MODELS),
            (noise_estimator, NOISE_ESTIMATORS),
            (denoised, DENOISED),
        ):
            if value not in choices:
                raise UsageError(f"{value!r} is not one of {', '.join(choices)}")
        self.gtab, self._repair = gtab, repair
        bvals, bvecs, shapes, echoes = _table(gtab, echo_times)
        self._protocol = Protocol.from_table(
            bvals, bvecs, b0_threshold=b0_threshold, shapes=shapes, echoes=echoes
        )
        self._model = get_model(model, prior, model_revision, relaxes=self._protocol.relaxes)
        self._method = Method(samples, bootstrap, hdr_level, random_seed)
        self._noise_model, self._estimator = noise_model, noise_estimator
        self._denoised = denoised
        self._store = Store([Path(model_dir) if model_dir else default_folder()], device)
        self._effort, self._threads = training_effort, num_threads or available_cpus()

    def fit(
        self,
        data: np.ndarray,
        *,
        mask: np.ndarray | None = None,
        sigma: np.ndarray | float | None = None,
        grad_dev: np.ndarray | None = None,
    ) -> "MultiFiberFit":
        """Fit `data` (..., volume). Without `sigma`, σ is estimated and pooled over neighbours.

        `grad_dev` (..., 9) is the gradients' deviation as HCP gives it, in the frame of `gtab`.
        """
        data = np.asarray(data)
        if data.shape[-1:] != (len(self._protocol),):
            raise DataError(
                f"data has the shape {data.shape}, but the table has {len(self._protocol)} volumes"
            )
        mask = np.ones(data.shape[:-1], bool) if mask is None else np.asarray(mask) > 0
        if mask.shape != data.shape[:-1] or not mask.any():
            raise DataError(f"the mask must have the shape {data.shape[:-1]} and select a voxel")
        signal = data[mask].astype(np.float32, copy=False)
        repair = repair_scan(
            scan_basis(self._model, self._protocol),
            self._protocol,
            signal,
            np.atleast_1d(mask),
            correct=self._repair,
            threads=self._threads,
        )
        protocol, signal = repair.protocol, repair.signal
        noise = estimate_noise(
            scan_basis(self._model, protocol),
            protocol,
            signal,
            np.atleast_1d(mask),
            sigma=None if sigma is None else np.broadcast_to(sigma, mask.shape)[mask],
            estimator=self._estimator,
            noise_model=self._noise_model,
            denoised=self._denoised,
            threads=self._threads,
        )
        for note in (notes := repair.notes + noise.notes):
            logging.getLogger(__name__).warning("%s", note)
        trained = self._store.obtain(
            self._model, protocol, effort=self._effort, threads=self._threads
        )
        stages = Stages(trained.networks, protocol, noise.model == "rician", self._method)
        voxels = noise.voxels | {"signal": signal, "damage": repair.damage}
        if grad_dev is not None:
            if np.shape(grad_dev) != (*mask.shape, 9):
                raise DataError(f"grad_dev must have the shape {(*mask.shape, 9)}")
            correct = Nonlinearity(protocol, scan_basis(self._model, protocol))
            given = {"deviation": deviations(np.asarray(grad_dev, np.float32)[mask])}
            voxels |= map_batches(correct, voxels | given, threads=self._threads)
        voxels = stages.run(voxels, threads=self._threads)
        fit = MultiFiberFit(stages, voxels, mask, self._threads)
        fit.volumes, fit.warnings = {k: np.array(x) for k, x in repair.volumes.items()}, notes
        return fit


class MultiFiberFit(Mapping[str, np.ndarray]):
    """What `MultiFiberModel.fit` returns: the command's maps, as `fit["dir"]` or `fit["da_mean"]`.

    Directions are in the frame of the gradient table. `noise_model` is the one that was used.
    `volumes` says what was done to each volume, and `warnings` what was wrong with the scan.
    """

    volumes: dict[str, np.ndarray]
    warnings: list[str]

    def __init__(self, stages: Stages, voxels: Arrays, mask: np.ndarray, threads: int) -> None:
        self._stages, self._voxels, self._mask, self._threads = stages, voxels, mask, threads
        self._maps = stages.maps(voxels)
        self.noise_model = "rician" if stages.rician else "gaussian"

    def __getitem__(self, name: str) -> np.ndarray:
        return self._unmask(self._maps[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._maps)

    def __len__(self) -> int:
        return len(self._maps)

    def odf(self) -> np.ndarray:
        """(..., 231) harmonics of the fiber ODF, in DIPY's tournier07 basis with legacy=False."""
        return self._unmask(self._apply(self._stages.odf_harmonics)["odf"])

    def samples(self) -> dict[str, np.ndarray]:
        """Each parameter's posterior samples, as (..., fiber, sample) or (..., sample)."""
        drawn = self._apply(self._stages.samples)
        return {name.removesuffix("_samples"): self._unmask(x) for name, x in drawn.items()}

    def predict(self, gtab: Any, echo_times: np.ndarray | float | None = None) -> np.ndarray:
        """The posterior mean of the noise-free signal on any gradient table, in image units.

        A fit to several echo times needs `echo_times`, and no other fit can use them.
        """
        stages = self._stages
        if stages.protocol.relaxes and echo_times is None:
            raise UsageError("this fit has several echo times, so give the echo_times to predict")
        bvals, bvecs, shapes, echoes = _table(gtab, echo_times)
        if not stages.protocol.relaxes and np.ptp(echoes) > ECHO_TOLERANCE:
            raise UsageError("a fit to one echo time has no T2, and cannot predict others")
        shell, echoes = np.zeros(len(bvals), int), echoes * stages.protocol.relaxes
        protocol = Protocol(bvals / 1000, unit(np.nan_to_num(bvecs)), shell, shapes, echoes)

        def predict(voxels: Arrays) -> Arrays:
            signal = mean_signal(stages.networks, protocol, voxels, stages.draws(voxels))
            return {"signal": signal * voxels["s0"][:, None]}

        return self._unmask(self._apply(predict)["signal"])

    def _apply(self, stage: Any) -> Arrays:
        return map_batches(stage, self._voxels, threads=self._threads)

    def _unmask(self, values: np.ndarray) -> np.ndarray:
        outside = np.nan if values.dtype.kind == "f" else 0
        full = np.full((*self._mask.shape, *values.shape[1:]), outside, values.dtype)
        full[self._mask] = values
        return full


def _table(gtab: Any, echo_times: np.ndarray | float | None) -> tuple[np.ndarray, ...]:
    """Each volume's b-value, vector, shape and echo time."""
    bvals, bvecs = np.asarray(gtab.bvals, float), np.asarray(gtab.bvecs, float)
    shapes = np.ones(len(bvals))
    if (btensors := getattr(gtab, "btens", None)) is not None:
        bvals, bvecs, shapes = from_btensors(np.asarray(btensors, float))
        bvecs = bvecs * (bvals >= UNWEIGHTED)[:, None]
    if echo_times is None:
        return bvals, bvecs, shapes, np.zeros(len(bvals))
    return bvals, bvecs, shapes, checked_echoes(np.asarray(echo_times), len(bvals))
