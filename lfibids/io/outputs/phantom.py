"""The phantom as a BIDS dataset."""

from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from lfibids.atomic import write_text
from lfibids.io.formats.bids_tables import write_tsv
from lfibids.io.formats.gradients import frame_to_scanner
from lfibids.io.formats.images import Grid
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.io.formats.streamlines import write_tck, write_trk
from lfibids.io.formats.text import write_json
from lfibids.io.formats.transforms import write_warp
from lfibids.physics.phantom import BUNDLES, Phantom, bundle_streamlines
from lfibids.physics.protocol import Protocol

_SPACE = "Phantom"


def write_phantom(
    root: Path,
    subject: str,
    protocol: Protocol,
    phantom: Phantom,
    image: np.ndarray,
    *,
    study: bool = False,
) -> None:
    """One subject's noisy `image`, and under sourcedata/truth its true maps and its bundles.

    In a `study`, each subject's truth and bundles have their own folder there.
    """
    shape = phantom.mask.shape
    grid = _grid(shape)
    writer = NiftiWriter(grid, phantom.mask)
    prefix = root / f"sub-{subject}" / "dwi" / f"sub-{subject}"
    everywhere = NiftiWriter(grid, np.ones(shape, bool))
    everywhere.write(Path(f"{prefix}_desc-preproc_dwi.nii.gz"), image.reshape(-1, len(protocol)))
    bvecs = protocol.bvecs @ frame_to_scanner(grid.affine, "fsl")
    tables = {"bval": 1000 * protocol.bvals[None], "bvec": bvecs.T}
    tables |= {"bshape": protocol.shapes[None]} if (protocol.shapes != 1).any() else {}
    tables |= {"echotime": protocol.echoes[None]} if protocol.relaxes else {}
    for ending, rows in tables.items():
        text = "".join(" ".join(f"{number + 0:.8g}" for number in row) + "\n" for row in rows)
        write_text(Path(f"{prefix}_desc-preproc_dwi.{ending}"), text)
    # BIDS has no rule yet for a preprocessed scan's table.
    write_text(root / ".bidsignore", "".join(f"*_desc-preproc_dwi.{ending}\n" for ending in tables))
    write_json(Path(f"{prefix}_desc-preproc_dwi.json"), {"SkullStripped": False})
    writer.write(Path(f"{prefix}_desc-brain_mask.nii.gz"), np.ones(phantom.mask.sum(), np.uint8))

    truth = root / "sourcedata" / "truth" / (f"sub-{subject}" * study)
    for name, values in phantom.truth.items():
        writer.write(truth / f"{name}.nii.gz", values)
    for name, bundle in BUNDLES.items():
        lines = bundle_streamlines(bundle, shape[0], shape[2])
        stem = f"sub-{subject}_bundle-{name}_streamlines" if study else name
        write_tck(truth / f"{stem}.tck", [apply_affine(grid.affine, line) for line in lines])


def write_atlas(root: Path, subjects: list[str], shape: tuple[int, ...]) -> None:
    """The bundles as an atlas under sourcedata/atlas, with each subject's transform to it.

    All phantoms lie alike, so the transforms move nothing.
    """
    grid = _grid(shape)
    for name, bundle in BUNDLES.items():
        lines = [
            apply_affine(grid.affine, x) for x in bundle_streamlines(bundle, shape[0], shape[2])
        ]
        write_trk(root / "sourcedata" / "atlas" / f"space-{_SPACE}_bundle-{name}.trk", grid, lines)
    # A box of five nodes a side, around the whole grid.
    box = from_matvec(np.eye(3) * max(shape), np.full(3, -2 * max(shape)))
    unmoved = apply_affine(box, np.moveaxis(np.indices((5, 5, 5)), 0, -1))
    for subject in subjects:
        name = f"sub-{subject}_from-dwi_to-{_SPACE}_mode-image_xfm.h5"
        write_warp(root / f"sub-{subject}" / "anat" / name, unmoved, box)
    ignored = root / ".bidsignore"
    write_text(ignored, ignored.read_text(encoding="utf-8") + "*_xfm.h5\n")


def _grid(shape: tuple[int, ...]) -> Grid:
    x, y, z = shape
    return Grid((x, y, z), from_matvec(2 * np.eye(3), 1 - np.array(shape)))


def write_participants(root: Path, groups: dict[str, str], ages: np.ndarray) -> None:
    columns = {"participant_id": "The subject", "group": "patient or control", "age": "In years"}
    cells = zip((f"sub-{subject}" for subject in groups), groups.values(), ages, strict=True)
    write_tsv(
        root / "participants.tsv", columns, (dict(zip(columns, x, strict=True)) for x in cells)
    )
