"""MRtrix's multi-shell deconvolution."""

import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.cases import S0, Case
from benchmarks.peers.peaks import best_threshold
from lfibids.inference.core.batches import Arrays
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import real_harmonics, unit
from lfibids.resources import available_cpus


def mrtrix(*words: object, threads: int | None = None) -> None:
    options = ["-force", "-quiet", "-nthreads", threads or available_cpus()]
    subprocess.run(list(map(str, [*words, *options])), check=True)


def msmt_csd(case: Case, truth: Arrays, folder: Path, *, free_water: bool) -> Arrays:
    """The white-matter response comes from the true one-fiber voxels and their true directions."""
    folder.mkdir(parents=True, exist_ok=True)
    mask, affine = case.inside(), nib.load(case.dwi).affine
    for name, values in (("single", truth["nfibers"] == 1), ("axes", truth["dir"][:, :3])):
        volume = np.zeros((*mask.shape, *values.shape[1:]), np.float32)
        volume[mask] = np.nan_to_num(values)
        nib.save(nib.Nifti1Image(volume, affine), folder / f"{name}.nii")
    dwi, fod = folder / "dwi.mif", folder / "fod.mif"
    mrtrix("mrconvert", case.dwi, dwi, "-fslgrad", case.bvec, case.bval)
    mrtrix("amp2response", dwi, folder / "single.nii", folder / "axes.nii", folder / "wm.txt")
    tissues = [folder / "wm.txt", fod]
    if free_water:
        decay = S0 * np.sqrt(4 * np.pi) * np.exp(-3 * case.protocol().shell_bvals)
        np.savetxt(folder / "csf.txt", decay)
        tissues += [folder / "csf.txt", folder / "csf.mif"]
    mrtrix("dwi2fod", "msmt_csd", dwi, *tissues, "-mask", case.mask)
    mrtrix("sh2peaks", fod, folder / "peaks.nii", "-num", 3, "-mask", case.mask)
    return best_threshold(case.read(folder / "peaks.nii").reshape(-1, 3, 3), truth["nfibers"])


def tissue_responses(case: Case, truth: Arrays, folder: Path) -> list[Path]:
    """White matter's from the true single bundles; grey matter's and CSF's nominal."""
    folder.mkdir(parents=True, exist_ok=True)
    mask, affine, bvals = case.inside(), nib.load(case.dwi).affine, case.protocol().shell_bvals
    for name, values in (("single", truth["kind"] == "one"), ("axes", truth["dir"][:, 0])):
        volume = np.zeros((*mask.shape, *values.shape[1:]), np.float32)
        volume[mask] = np.nan_to_num(values)
        nib.save(nib.Nifti1Image(volume, affine), folder / f"{name}.nii")
    responses = [folder / f"{name}.txt" for name in ("wm", "gm", "csf")]
    mrtrix("mrconvert", case.dwi, folder / "dwi.mif", "-fslgrad", case.bvec, case.bval)
    mrtrix(
        "amp2response", folder / "dwi.mif", folder / "single.nii", folder / "axes.nii", responses[0]
    )
    sticks = np.exp(-2 * bvals[:, None] * np.linspace(0, 1, 200) ** 2).mean(1)
    for path, decay in zip(
        responses[1:],
        (0.25 * sticks + 0.75 * np.exp(-0.9 * bvals), np.exp(-3 * bvals)),
        strict=True,
    ):
        np.savetxt(path, S0 * np.sqrt(4 * np.pi) * decay)
    return responses


def deconvolve(case: Case, responses: list[Path]) -> Path:
    """The first tissue's FOD. Each tissue's image goes beside its response."""
    tissues = [path for text in responses for path in (text, text.with_suffix(".nii"))]
    table = ("-fslgrad", case.bvec, case.bval)
    mrtrix("dwi2fod", "msmt_csd", case.dwi, *tissues, *table, "-mask", case.mask)
    return tissues[1]


def deconvolved_peaks(case: Case, responses: list[Path], folder: Path) -> np.ndarray:
    """(voxel, 3, 3) the three highest peaks of a three-tissue deconvolution."""
    fod = deconvolve(case, responses)
    mrtrix("sh2peaks", fod, folder / "peaks.nii", "-num", 3, "-mask", case.mask)
    return np.nan_to_num(case.read(folder / "peaks.nii")).reshape(-1, 3, 3)


def tissue_peaks(case: Case, truth: Arrays, folder: Path) -> Arrays:
    return counted(deconvolved_peaks(case, tissue_responses(case, truth, folder), folder))


def counted(peaks: np.ndarray) -> Arrays:
    """Peaks above 15% of the highest."""
    height = np.linalg.norm(peaks, axis=2)
    return {"nfibers": (height > 0.15 * height[:, :1]).sum(1), "dir": unit(peaks).reshape(-1, 9)}


def three_tissue_responses(case: Case, folder: Path) -> list[Path]:
    responses = [folder / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
    # The mask's erosion would leave nothing of two slices.
    options = ("-fslgrad", case.bvec, case.bval, "-mask", case.mask, "-erode", 0)
    mrtrix("dwi2response", "dhollander", case.dwi, *responses, *options, "-scratch", folder)
    return responses


def predict_signal(case: Case, protocol: Protocol, folder: Path) -> np.ndarray:
    """The signal on `protocol`, which has the case's shells, from a three-tissue deconvolution."""
    deconvolve(case, responses := three_tissue_responses(case, folder))
    signal = np.zeros((case.inside().sum(), len(protocol)))
    for path in responses:
        response = np.loadtxt(path, ndmin=2)[protocol.shell, :5]
        fod = case.read(path.with_suffix(".nii")).reshape(len(signal), -1)
        kernel = [
            real_harmonics(protocol.bvecs, 2 * k) * np.sqrt(4 * np.pi / (4 * k + 1)) * own[:, None]
            for k, own in enumerate(response.T)
        ]
        signal += fod @ np.hstack(kernel).T
    return signal
