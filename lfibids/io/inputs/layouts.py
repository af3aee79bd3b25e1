"""Inputs that are not BIDS: HCP Young Adult, UK Biobank, and loose files."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lfibids.io.inputs.bids import made_by_qsiprep
from lfibids.io.inputs.encodings import beside, with_companions
from lfibids.io.inputs.scans import Scan, Series, parse_name, without

logger = logging.getLogger(__name__)

_GRAD_DEV = (
    "grad_dev.nii.gz lies beside the image and was not applied, which biases diffusivities far "
    "from the isocentre. Give it with --grad-dev"
)


@dataclass(frozen=True)
class HcpDataset:
    """<id>/T1w/Diffusion/{data.nii.gz,bvals,bvecs}"""

    root: Path

    def subjects(self) -> list[str]:
        folders = self.root.glob("*/T1w/Diffusion")
        return sorted(name for path in folders if (name := path.parts[-3]).isalnum())

    def scans(self, subject: str, sessions: Sequence[str], filters: dict[str, Any]) -> list[Scan]:
        folder = self.root / subject / "T1w" / "Diffusion"
        entities = {"sub": subject, "space": "T1w"}
        return [] if sessions else [_fsl_scan(self.root, folder, "data", entities)]


@dataclass(frozen=True)
class UkbDataset:
    """<id>_<instance>_<array>/DTI/dMRI/dMRI/{data_ud.nii.gz,bvals,bvecs}"""

    root: Path

    def subjects(self) -> list[str]:
        return sorted({match[1] for match in self._visits("*")})

    def scans(self, subject: str, sessions: Sequence[str], filters: dict[str, Any]) -> list[Scan]:
        scans = []
        for visit in self._visits(f"{subject}_*"):
            entities = {"sub": subject, "ses": f"{int(visit[2]):02}{int(visit[3]):02}"}
            folder = self.root / visit[0] / "DTI" / "dMRI" / "dMRI"
            if folder.is_dir() and (not sessions or entities["ses"] in sessions):
                scans.append(_fsl_scan(self.root, folder, "data_ud", entities))
        return scans

    def _visits(self, pattern: str) -> list[re.Match]:
        names = sorted(path.name for path in self.root.glob(pattern))
        return [match for name in names if (match := re.fullmatch(r"(\d+)_(\d+)_(\d+)", name))]


def _fsl_scan(root: Path, folder: Path, stem: str, entities: dict[str, str]) -> Scan:
    series = Series(folder / f"{stem}.nii.gz", folder / "bvals", folder / "bvecs")
    named = folder / f"{stem.replace('data', 'nodif_brain_mask')}.nii.gz"
    mask = named if os.path.lexists(named) else None
    grad_dev = beside(".nii.gz", folder / "grad_dev")
    return Scan(entities, (series,), mask, root, preprocessed=True, grad_dev=grad_dev)


def loose_scan(
    given: Series, mask: Path | None, subject: str | None, grad_dev: Path | None = None
) -> Scan:
    """Outputs keep the image's BIDS entities if it has any. The frame may be "auto"."""
    dwi, bval, bvec, frame = given.dwi, given.bval, given.bvec, given.frame
    entities, suffix, _ = parse_name(dwi.name)
    is_bids = suffix == "dwi" and all(re.fullmatch("[a-zA-Z0-9+]+", v) for v in entities.values())
    entities = entities if is_bids and "sub" in entities else {}
    qsiprep = any(made_by_qsiprep(folder) for folder in dwi.parents[:4]) or (
        entities.get("desc") == "preproc"
        and (entities.get("space") == "ACPC" or bvec.with_suffix(".b").exists())
    )
    if frame == "auto":
        frame = "scanner" if bval == bvec else "voxel" if qsiprep else "fsl"
        logger.info("Reading the vectors in the %s frame (see --bvec-frame)", frame)
    entities = {"sub": subject or entities.get("sub", "01")} | without(entities, "sub", "desc")
    notes = (_GRAD_DEV,) if not grad_dev and (dwi.parent / "grad_dev.nii.gz").exists() else ()
    series = with_companions(replace(given, frame=frame))
    return Scan(entities, (series,), mask, notes=notes, grad_dev=grad_dev)
