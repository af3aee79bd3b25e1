"""Inputs that are not BIDS: HCP, UK Biobank, and loose files."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lfibids.io.formats.text import beside
from lfibids.io.inputs.bids import dataset_kind, description_of
from lfibids.io.inputs.encodings import with_companions
from lfibids.io.inputs.frames import shown_frame
from lfibids.io.inputs.grad_dev import with_own_graddev
from lfibids.io.inputs.scans import Entities, Scan, Series, parse_name, without

logger = logging.getLogger(__name__)

_LABEL = "[a-zA-Z0-9+]+"
_ROTATED = "data.eddy_rotated_bvecs"
_GRAD_DEV = (
    "grad_dev.nii.gz lies beside the image and was not applied, which biases diffusivities far "
    "from the isocentre. Give it with --grad-dev"
)


@dataclass(frozen=True)
class HcpDataset:
    """<id>/T1w/Diffusion/{data.nii.gz,bvals,bvecs}. Lifespan's <id>_V1_MR is the session V1."""

    root: Path

    def subjects(self) -> list[str]:
        return sorted({entities["sub"] for entities in self._visits("").values()})

    def scans(self, subject: str, sessions: Sequence[str], filters: dict[str, Any]) -> list[Scan]:
        return [
            _fsl_scan(self.root, folder, "data", "bvecs", entities | {"space": "T1w"})
            for folder, entities in self._visits(subject).items()
            if entities["sub"] == subject and (not sessions or entities.get("ses") in sessions)
        ]

    def _visits(self, prefix: str) -> dict[Path, Entities]:
        visits = {}
        for folder in sorted(self.root.glob(f"{prefix}*/T1w/Diffusion")):
            subject, _, visit = folder.parts[-3].removesuffix("_MR").partition("_")
            if subject.isalnum() and (visit := visit.replace("_", "")).isalnum() == bool(visit):
                visits[folder] = {"sub": subject} | ({"ses": visit} if visit else {})
            elif not prefix:
                logger.warning("Skipping %s: name it <id> or <id>_<visit>", folder.parents[1])
        return visits


@dataclass(frozen=True)
class UkbDataset:
    """<id>_<instance>_<array>/[DTI/]dMRI/dMRI/{data_ud.nii.gz,bvals,data.eddy_rotated_bvecs}"""

    root: Path

    def subjects(self) -> list[str]:
        return sorted({match[1] for match in self._visits("*")})

    def scans(self, subject: str, sessions: Sequence[str], filters: dict[str, Any]) -> list[Scan]:
        scans = []
        for visit in self._visits(f"{subject}_*"):
            entities = {"sub": subject, "ses": f"{int(visit[2]):02}{int(visit[3]):02}"}
            folders = (self.root / visit[0] / level / "dMRI" / "dMRI" for level in ("", "DTI"))
            folder = next(filter(Path.is_dir, folders), None)
            if folder and (not sessions or entities["ses"] in sessions):
                scans.append(self._scan(folder, entities))
        return scans

    def _scan(self, folder: Path, entities: Entities) -> Scan:
        rotated, notes = os.path.lexists(folder / _ROTATED), []
        scan = _fsl_scan(self.root, folder, "data_ud", _ROTATED if rotated else "bvecs", entities)
        if not rotated:
            notes.append(
                f"There is no {_ROTATED}, so bvecs was used. UK Biobank does not rotate it with "
                "the head's motion, which blurs the directions. Unzip that file too"
            )
        # It links into the fieldmap folder of the structural download, which few have.
        if scan.mask and not scan.mask.exists():
            notes.append(f"{scan.mask.name} is a link to nothing, so a mask was computed")
            scan = replace(scan, mask=None)
        return replace(scan, notes=tuple(notes))

    def _visits(self, pattern: str) -> list[re.Match]:
        names = sorted(path.name for path in self.root.glob(pattern))
        matches = (re.fullmatch(r"(\d+)(?:_20250)?_(\d+)_(\d+)", name) for name in names)
        return list(filter(None, matches))


def _fsl_scan(root: Path, folder: Path, stem: str, bvec: str, entities: Entities) -> Scan:
    series = Series(folder / f"{stem}.nii.gz", folder / "bvals", folder / bvec)
    names = stem.replace("data", "nodif_brain_mask"), "grad_dev"
    mask, grad_dev = (beside(".nii.gz", folder / name) for name in names)
    return Scan(entities, (series,), mask, root, preprocessed=True, grad_dev=grad_dev)


def loose_scan(
    given: Series, mask: Path | None, subject: str | None, grad_dev: Path | None = None
) -> Scan:
    """Outputs keep the image's BIDS entities if it has any. The frame may be "auto"."""
    dwi, entities = given.dwi, _entities(given.dwi.name)
    if given.frame == "auto":
        guess = "scanner" if given.bval == given.bvec else "voxel" if _by_qsiprep(dwi) else "fsl"
        given = replace(given, frame=shown_frame(replace(given, frame=guess)))
        logger.info("Reading the vectors in the %s frame (see --bvec-frame)", given.frame)
    entities = {"sub": subject or entities.get("sub", "01")} | without(entities, "sub", "desc")
    notes = (_GRAD_DEV,) if not grad_dev and (dwi.parent / "grad_dev.nii.gz").exists() else ()
    scan = Scan(entities, (with_companions(given),), mask, notes=notes, grad_dev=grad_dev)
    return with_own_graddev(scan)


def _entities(name: str) -> Entities:
    """All of a BIDS name's; of another, as TractoFlow's sub-07__dwi, the subject and session."""
    entities, suffix, _ = parse_name(name)
    if (
        suffix == "dwi"
        and "sub" in entities
        and all(re.fullmatch(_LABEL, x) for x in entities.values())
    ):
        return entities
    found = dict(re.findall(rf"(?<![a-zA-Z0-9])(sub|ses)-({_LABEL})", name))
    return found if "sub" in found else {}


def _by_qsiprep(dwi: Path) -> bool:
    """The nearest description decides. One of raw data knows nothing of a preprocessed file."""
    description = next(filter(None, map(description_of, dwi.parents[:4])), {})
    if (kind := dataset_kind(description)) != "raw":
        return kind == "qsiprep"
    entities = parse_name(dwi.name)[0]
    return entities.get("desc") == "preproc" and entities.get("space") == "ACPC"
