"""DIPY's deconvolutions and its FORCE. Responses come from the voxels marked `single`."""

import warnings
from typing import Any

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.direction.peaks import peak_directions
from dipy.reconst import csdeconv, mcsd

from benchmarks.peers.peaks import best_threshold
from lfibids.inference.core.batches import Arrays
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import hemisphere

warnings.filterwarnings("ignore", module="dipy|cvxpy")


def gtab_of(protocol: Protocol, volumes: np.ndarray | slice = slice(None)) -> Any:
    nominal = np.where(protocol.weighted, 1000 * protocol.shell_bvals[protocol.shell], 0).round()
    return gradient_table(nominal[volumes], bvecs=protocol.bvecs[volumes])


def single_shell_csd(protocol: Protocol, shell: int, signal: np.ndarray, truth: Arrays) -> Arrays:
    volumes = np.isin(protocol.shell, (0, shell))
    gtab, signal = gtab_of(protocol, volumes), signal[:, volumes]
    response, _ = csdeconv.response_from_mask_ssst(gtab, signal, truth["nfibers"] == 1)
    return _peaks(csdeconv.ConstrainedSphericalDeconvModel(gtab, response).fit(signal), truth)


def multi_shell_model(
    protocol: Protocol, signal: np.ndarray, white: np.ndarray, grey: np.ndarray, csf: np.ndarray
) -> Any:
    gtab, masks = gtab_of(protocol), (mask[:, None, None] for mask in (white, grey, csf))
    responses = mcsd.response_from_mask_msmt(gtab, signal[:, None, None], *masks)
    response = mcsd.multi_shell_fiber_response(8, np.unique(gtab.bvals), *responses)
    return mcsd.MultiShellDeconvModel(gtab, response)


def multi_shell_csd(protocol: Protocol, signal: np.ndarray, truth: Arrays) -> Arrays:
    # The model needs grey matter and CSF, which these voxels lack, so one of each is added.
    s0 = signal[:, ~protocol.weighted].mean()
    extended = np.vstack([signal, s0 * np.exp(-np.outer([0.8, 3], protocol.bvals))])
    tissue = np.r_[truth["nfibers"] == 1, 2, 3]
    model = multi_shell_model(protocol, extended, tissue == 1, tissue == 2, tissue == 3)
    return _peaks(model.fit(signal), truth)


def force(protocol: Protocol, signal: np.ndarray, library: int) -> Arrays:
    from dipy.reconst.force import FORCEModel, force_peaks

    model = FORCEModel(gtab_of(protocol))
    model.generate(num_simulations=library, use_cache=False, compute_dti=False, num_cpus=1)
    peaks = force_peaks(model.fit(signal[:, None, None])).peak_dirs[:, 0, 0]
    return {"nfibers": peaks.any(2).sum(1), "dir": peaks[:, :3].reshape(len(signal), -1)}


def _peaks(fit: Any, truth: Arrays) -> Arrays:
    sphere = HemiSphere(xyz=hemisphere(3000))
    peaks = np.zeros((len(truth["nfibers"]), 3, 3))
    for own, voxel in zip(peaks, fit.fit_array, strict=True):
        odf = np.nan_to_num(voxel.odf(sphere))
        axes, heights, _ = peak_directions(odf, sphere, relative_peak_threshold=0.05)
        own[: len(axes)] = (axes * heights[:, None])[:3]
    return best_threshold(peaks, truth["nfibers"])
