"""Whether a head's fibers find a misplaced atlas, a wrong table and mirrored bundles.

The results go to docs/validation/bundles.md.
"""

import os
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from benchmarks.bundles import ATLAS, PAGE
from benchmarks.cases import run_parts
from benchmarks.pages import figures, publish
from benchmarks.simulators import brain, data
from benchmarks.speed import measure, tool
from lfibids.inference.core.batches import Arrays
from lfibids.io.formats.images import Grid
from lfibids.io.formats.transforms import warp_points
from lfibids.io.inputs.bundles import read_bundles
from lfibids.io.outputs.bundle_tables import BundlePlacement
from lfibids.io.outputs.summaries import read_summaries
from lfibids.physics.sphere import unit
from lfibids.quality.placement import judge_placement
from lfibids.tracts.agreement import Course, FiberField
from lfibids.tracts.sides import align_by_side

QUICK = ("--bootstrap", 0, "--samples", 40, "--no-report", "--atlas", ATLAS)
TRIALS = 10
# Each scan's folder, image, b-values and vectors.
HEADS = {
    "`prisma_rescan`, first": ("prisma_rescan", "first.nii.gz", "first.bval", "first.bvec"),
    "`prisma_rescan`, second": ("prisma_rescan", "second.nii.gz", "second.bval", "second.bvec"),
    "`philips_one_shell`": ("philips_one_shell", "dwi.nii.gz", "dwi.bval", "dwi.bvec"),
    "`canon_raw`": ("canon_raw", "dwi.nii.gz", "dwi.b", "dwi.b"),
}


class Head(NamedTuple):
    """A fitted scan, with the atlas where the command put it."""

    maps: Arrays
    mask: np.ndarray
    grid: Grid
    curves: Arrays
    placement: BundlePlacement

    def field(self, **changed: np.ndarray) -> FiberField:
        return FiberField(self.maps | changed, self.mask, self.grid.affine)

    def judge(self, field: FiberField, curves: Arrays, is_atlas: bool = True) -> BundlePlacement:
        return judge_placement(field, curves, self.grid, np.eye(3), is_atlas=is_atlas)

    def moved(self, move: np.ndarray) -> Arrays:
        return {name: apply_affine(move, curves) for name, curves in self.curves.items()}

    def distance(self, move: np.ndarray) -> float:
        """The mean distance by which a move takes the atlas's points."""
        points = np.concatenate(list(self.curves.values()))
        return np.linalg.norm(apply_affine(move, points) - points, axis=-1).mean()


def _head(work: Path, name: str) -> Head:
    source, *names = HEADS[name]
    folder, out = data.SHARED / source, work / "placement" / f"{source}-{names[0]}"
    if not list(out.rglob("*_placement.json")):
        os.environ["LFIBIDS_TEMPLATEFLOW"] = str(data.SHARED / "templateflow")
        mask = ("--mask", folder / "mask.nii.gz") if (folder / "mask.nii.gz").exists() else ()
        measure(tool("lfibids-fit"), *(folder / x for x in names), out, *mask, *QUICK)
    ((files, summary),) = read_summaries(out, "01")
    image, placement = nib.load(files.mask), summary["Placement"]
    mask = image.get_fdata() > 0
    maps = {x: nib.load(files.map(x)).get_fdata()[mask] for x in ("zin_mean", "dir")}
    curves = align_by_side(read_bundles(sorted(ATLAS.glob("*.tck")), 300).streamlines, 0)
    for label, own in curves.items():
        warped = warp_points(files.transform(brain.TEMPLATE), own.reshape(-1, 3))
        curves[label] = apply_affine(placement.move, warped).reshape(own.shape)
    return Head(maps, mask, Grid(mask.shape, image.affine), curves, placement)


def _said(placement: BundlePlacement, words: str) -> bool:
    return any(words in warning for warning in placement.warnings)


def atlas(work: Path) -> None:
    rng, rows = np.random.default_rng(32), []
    for name in HEADS:
        head = _head(work, name)
        field, positions = head.field(), apply_affine(head.grid.affine, np.argwhere(head.mask))
        errors, pulls = [], []
        for _ in range(TRIALS):
            shift = from_matvec(np.eye(3), 8 * unit(rng.normal(size=3)))
            errors.append(head.distance(head.judge(field, head.moved(shift)).move @ shift))
            centre = rng.choice(positions[np.nansum(head.maps["zin_mean"], 1) > 0.3])
            is_spared = np.linalg.norm(positions - centre, axis=1) > 35
            lesioned = head.field(zin_mean=head.maps["zin_mean"] * is_spared[:, None])
            pulls.append(head.distance(head.judge(lesioned, head.curves).move))
        sound = head.placement
        cells = [f"{sound.moved:.1f}", f"{sound.agreement:.2f}", f"{sound.table_turn:.1f}"]
        rows.append([name, *cells, len(sound.warnings), *figures([max(errors), max(pulls)], 1)])
    header = ["moved (mm)", "agreement", "turn (°)", "warnings", "after 8 mm", "after a lesion"]
    publish(PAGE, "placement", ["scan", *header], rows)


def mistakes(work: Path) -> None:
    rng, rows = np.random.default_rng(33), []
    arrangements = [
        (order, signs)
        for order in permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ][1:]
    for name in HEADS:
        head, caught = _head(work, name), np.zeros((TRIALS, 6), bool)
        field, axes = head.field(), head.maps["dir"].reshape(-1, 3, 3)
        centre = apply_affine(head.grid.affine, (np.array(head.grid.shape) - 1) / 2)
        mirror = from_matvec(np.diag([-1, 1, 1]), [2 * centre[0], 0, 0])
        for trial in range(TRIALS):
            turn = Rotation.from_rotvec(np.radians(15) * unit(rng.normal(size=3))).as_matrix()
            turned = head.judge(head.field(dir=axes @ turn.T), head.curves)
            # The table's file has these axes, so reading them as named gives the true ones.
            order, signs = arrangements[rng.integers(len(arrangements))]
            flipped = head.judge(
                head.field(dir=axes @ (np.eye(3)[list(order)] * np.c_[list(signs)])), head.curves
            )
            words = ", ".join("-" * (s < 0) + "xyz"[i] for i, s in zip(order, signs, strict=True))
            # The bundles lose their names, which would give their sides away.
            few = rng.choice(
                [x for x in head.curves if field.inside(Course.of(head.curves[x])).mean() > 0.5],
                4,
                replace=False,
            )
            sound, mirrored = (
                head.judge(field, {f"b{i}": x[label] for i, label in enumerate(few)}, False)
                for x in (head.curves, head.moved(mirror))
            )
            caught[trial] = (
                _said(turned, "TABLE"),
                _said(turned, "were turned by"),
                _said(flipped, "TABLE"),
                _said(flipped, f"({words})"),
                _said(mirrored, "MIRRORED"),
                bool(sound.warnings),
            )
        rows.append([name, *caught.sum(0)])
    header = ["turned by 15°", "called a turn", "flipped or swapped", "with the right axes"]
    publish(PAGE, "mistakes", ["scan", *header, "bundles mirrored", "bundles sound"], rows)


def lost_bundle(work: Path) -> None:
    """One simulated person's two sessions, in the second of which a bundle is 90% lost."""
    rows = []
    for seed, bundle in enumerate(("ArcuateL", "CorticospinalL", "CallosumBody")):
        case = work / "placement" / bundle
        if not (case / "out").exists():
            group = ("--group", "lost", f"bundle={bundle}", "share=0.1", "--people", "1")
            brain.main(["study", str(case), *group, "--sessions", "2", "--seed", str(seed)])
            measure(tool("lfibids"), case / "bids", case / "out", "participant", *QUICK)
        whole, lost = (
            summary["Placement"].moved for _, summary in read_summaries(case / "out", "01")
        )
        rows.append([bundle, *figures([whole, lost], 2)])
    publish(PAGE, "lost", ["bundle", "moved with it (mm)", "moved without it (mm)"], rows)


if __name__ == "__main__":
    if data.scan("hcp1065"):
        run_parts(__doc__, atlas, mistakes, lost_bundle)
