"""MRtrix's fixel-based analysis of fiber density (Raffelt et al., NeuroImage 144, 2017).

People reach the template by the same slightly wrong warps as the atlas takes to them.
"""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from benchmarks.cases import Case
from benchmarks.peers.mrtrix import deconvolve, mrtrix, three_tissue_responses
from lfibids.groups.resampling import ALPHA
from lfibids.inference.core.batches import Arrays

_STREAMLINES, _SHUFFLES = 30_000, 600


class Analysis:
    def __init__(self, folder: Path, mask: np.ndarray, affine: np.ndarray) -> None:
        """`mask` and `affine` are the template's."""
        self._folder, self._mask, self._affine = folder, mask, affine
        (folder / "fods").mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), affine), folder / "mask.nii")

    def has(self, name: str) -> bool:
        return (self._folder / "fods" / f"{name}.mif").exists()

    def add(self, name: str, case: Case, to_scan: Callable[[np.ndarray], np.ndarray]) -> None:
        """Everyone has the responses of the first person, as a study would share them."""
        folder = self._folder
        responses = [folder / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
        if not responses[0].exists():
            three_tissue_responses(case, folder)
        points = apply_affine(self._affine, np.indices(self._mask.shape).reshape(3, -1).T)
        warp = to_scan(points).reshape(*self._mask.shape, 3).astype(np.float32)
        nib.save(nib.Nifti1Image(warp, self._affine), folder / "warp.nii")
        options = ("-warp", folder / "warp.nii", "-reorient_fod", "yes")
        mrtrix(
            "mrtransform", deconvolve(case, responses), folder / "fods" / f"{name}.mif", *options
        )

    def prepare(self) -> Arrays:
        """Make the template and everyone's smoothed densities. Gives its fixels' points and
        axes."""
        folder = self._folder
        fods, mask = sorted((folder / "fods").iterdir()), ("-mask", folder / "mask.nii")
        fixels, template, tracks = folder / "fixels", folder / "template.mif", folder / "tracks.tck"
        for name in ("fixels", "fd", "smooth", "matrix"):
            shutil.rmtree(folder / name, ignore_errors=True)
        mrtrix("mrmath", *fods, "mean", template)
        mrtrix("fod2fixel", template, fixels, "-fmls_peak_value", 0.06, *mask)
        for fod in fods:
            shutil.rmtree(own := folder / "own", ignore_errors=True)
            mrtrix("fod2fixel", fod, own, "-afd", "fd.mif", *mask)
            mrtrix("fixelcorrespondence", own / "fd.mif", fixels, folder / "fd", fod.name)
        seeding = ("-seed_image", mask[1], "-select", _STREAMLINES, "-angle", 22.5, "-cutoff", 0.06)
        mrtrix("tckgen", template, tracks, *seeding, *mask)
        mrtrix("fixelconnectivity", fixels, tracks, folder / "matrix")
        mrtrix(
            "fixelfilter", folder / "fd", "smooth", folder / "smooth", "-matrix", folder / "matrix"
        )

        mrtrix("mrconvert", fixels / "index.mif", folder / "index.nii")
        image = nib.load(folder / "index.nii")
        count, first = np.moveaxis(np.asarray(image.dataobj).astype(int), -1, 0)
        order = np.argsort(first[count > 0])
        points = apply_affine(image.affine, np.argwhere(count > 0)[order])
        axes = self._read(fixels / "directions.mif")
        return {"points": points.repeat(count[count > 0][order], 0), "axes": axes}

    def test(self, names: Sequence[str], contrast: np.ndarray) -> Arrays:
        """(fixel,) where the first group's density is lower. One tail favours MRtrix."""
        folder = self._folder
        (folder / "files.txt").write_text("".join(f"{name}.mif\n" for name in names))
        np.savetxt(folder / "design.txt", np.column_stack([contrast, 1 - contrast]))
        (folder / "contrast.txt").write_text("-1 1\n")
        shutil.rmtree(folder / "stats", ignore_errors=True)
        paths = ("smooth", "files.txt", "design.txt", "contrast.txt", "matrix", "stats")
        mrtrix("fixelcfestats", *(folder / x for x in paths), "-nshuffles", _SHUFFLES)
        return {"significant": self._read(folder / "stats" / "fwe_1mpvalue.mif") > 1 - ALPHA}

    def _read(self, path: Path) -> np.ndarray:
        mrtrix("mrconvert", path, self._folder / "read.nii", "-strides", "1,2,3")
        return nib.load(self._folder / "read.nii").get_fdata().squeeze()
