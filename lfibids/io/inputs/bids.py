"""Finding a subject's scans in a BIDS dataset, raw or preprocessed."""

import json
import logging
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lfibids.errors import DataError, InvalidBidsError, LfibidsError, MissingInputError
from lfibids.io.formats.images import open_image
from lfibids.io.formats.text import read_json
from lfibids.io.inputs.encodings import stated_echo
from lfibids.io.inputs.frames import shown_frame
from lfibids.io.inputs.grad_dev import with_own_graddev
from lfibids.io.inputs.scans import Entities, Scan, Series, parse_name, without

logger = logging.getLogger(__name__)

_IMAGES = (".nii.gz", ".nii")
_MOST_B0_ONLY_VOLUMES = 20


@dataclass(frozen=True)
class BidsDataset:
    """`kind` is "raw", "qsiprep" or "derivative"."""

    root: Path
    kind: str
    validate: bool = True

    def subjects(self) -> list[str]:
        names = (entry.name for entry in os.scandir(self.root) if entry.is_dir())
        return sorted(name[4:] for name in names if name.startswith("sub-"))

    def scans(self, subject: str, sessions: Sequence[str], filters: dict[str, Any]) -> list[Scan]:
        scans = []
        denoised = "no" if self.kind == "raw" else _stated_denoising(self.root)
        for image in _preferred(self._images(subject, filters)):
            entities = parse_name(image.name)[0]
            if sessions and entities.get("ses") not in sessions:
                continue
            if self.validate and self.kind == "raw":
                _validate_name(self.root, image)
            if series := self._series(image, entities):
                mask = find_mask(image.parent, entities)
                named = without(entities, "desc")
                scan = Scan(
                    named, (series,), mask, self.root, self.kind != "raw", denoised=denoised
                )
                scans.append(with_own_graddev(scan))
        return scans

    def _images(self, subject: str, filters: dict[str, Any]) -> list[Path]:
        from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

        # Only this subject's dwi folders are indexed: start-up stays quick on a large dataset,
        # and nothing wrong elsewhere can stop it. Sidecars are read later, one scan at a time.
        own = re.escape(f"sub-{subject}")
        elsewhere = re.compile(rf"^/(?!{own}(/ses-[^/]+)?(/dwi(/[^./][^/]*)?)?$)")
        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[elsewhere])
        special = {None: Query.NONE, "*": Query.ANY}
        query = {
            key: [
                special.get(item, item) for item in (value if isinstance(value, list) else [value])
            ]
            for key, value in filters.items()
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layout = BIDSLayout(
                self.root, validate=False, config=["bids", "derivatives"], indexer=indexer
            )
            found = layout.get(**query | {"suffix": "dwi", "extension": list(_IMAGES)})
        return sorted(self.root / Path(file.path).relative_to(layout.root) for file in found)

    def _series(self, image: Path, entities: Entities) -> Series | None:
        metadata: dict[str, Any] = {}
        for sidecar in self._inherited(image, entities, ".json"):
            metadata |= read_json(sidecar)
        table = image.with_name(image.name.split(".")[0] + ".b")
        shapes, echoes = (self._inherited(image, entities, x) for x in (".bshape", ".echotime"))
        rest = metadata, (None, *shapes)[-1], (stated_echo(metadata), *echoes)[-1]
        if self.kind == "qsiprep" and os.path.lexists(table):
            return Series(image, table, table, "scanner", *rest)
        bvals, bvecs = (self._inherited(image, entities, ending) for ending in (".bval", ".bvec"))
        if bvals and bvecs:
            frame = "voxel" if self.kind == "qsiprep" else "fsl"
            series = Series(image, bvals[-1], bvecs[-1], frame, *rest)
            return replace(series, frame=shown_frame(series))
        if open_image(image).volumes <= _MOST_B0_ONLY_VOLUMES:
            logger.info("Skipping %s: a short series with no whole gradient table", image)
            return None
        missing = table.with_suffix(".bvec" if bvals else ".bval")
        raise MissingInputError(
            f"{image} has no {missing.suffix} file, beside it or inherited. Add {missing.name}"
        )

    def _inherited(self, image: Path, entities: Entities, extension: str) -> list[Path]:
        """The files that apply to `image` by the inheritance principle, the most specific last."""
        found = []
        for folder in reversed(image.parents[: len(image.relative_to(self.root).parents)]):
            level = []
            for name in os.listdir(folder):
                if name.endswith(f"dwi{extension}") and not name.startswith("."):
                    own, suffix, _ = parse_name(name)
                    if suffix == "dwi" and own.items() <= entities.items():
                        level.append((own, folder / name))
            level.sort(key=lambda entry: len(entry[0]))
            if extension != ".json" and len(level) > 1 and len(level[-1][0]) == len(level[-2][0]):
                raise DataError(
                    f"{level[-2][1]} and {level[-1][1]} both apply to {image.name}. Remove one"
                )
            found += [path for _, path in level]
        if self.kind != "raw" and extension in (".bval", ".bvec"):
            # A table with another space or from above predates the rotation of the vectors.
            space = entities.get("space")
            found = [path for path in found if parse_name(path.name)[0].get("space") == space]
        return found


def open_bids(root: Path, input_type: str = "auto", *, validate: bool = True) -> BidsDataset:
    """With "auto" or "qsiprep", QSIPrep's output in a raw dataset's derivatives/ is preferred."""
    try:
        description = read_json(root / "dataset_description.json")
        if validate and not {"Name", "BIDSVersion"} <= set(description):
            raise DataError(f"{root / 'dataset_description.json'} lacks Name or BIDSVersion")
    except LfibidsError as error:
        if validate:
            raise InvalidBidsError(
                f"{root} is not a BIDS dataset: {error}. For other layouts see --input-type and "
                "lfibids-fit, or pass --skip-bids-validation"
            ) from error
        description = {}
    kind = dataset_kind(description)
    if kind == "raw" and input_type in ("auto", "qsiprep"):
        nested = [path for path in sorted(root.glob("derivatives/*")) if made_by_qsiprep(path)]
        if len(nested) > 1:
            raise DataError(f"{nested[0]} and {nested[1]} are both QSIPrep's. Give one as BIDS_DIR")
        if nested:
            logger.info("Reading QSIPrep's output in %s (--input-type raw to ignore it)", nested[0])
            return BidsDataset(nested[0], "qsiprep", validate)
    if kind == "qsiprep" and input_type not in ("auto", "qsiprep"):
        raise DataError(
            f"{root} was made by QSIPrep, whose vectors would be misread with --input-type "
            f"{input_type}. Leave that option out"
        )
    return BidsDataset(root, kind if input_type == "auto" else input_type, validate)


def dataset_kind(description: dict[str, Any]) -> str:
    makers = description.get("GeneratedBy") or description.get("PipelineDescription") or []
    makers = makers if isinstance(makers, list) else [makers]
    names = [str(maker.get("Name") if isinstance(maker, dict) else maker) for maker in makers]
    if any("qsiprep" in name.lower() for name in names[:1]):
        return "qsiprep"
    derived = description.get("DatasetType") == "derivative" or "PipelineDescription" in description
    return "derivative" if derived else "raw"


def description_of(folder: Path) -> dict[str, Any]:
    """The folder's dataset description; empty if it has none that can be read."""
    try:
        return read_json(folder / "dataset_description.json")
    except LfibidsError:
        return {}


def made_by_qsiprep(folder: Path) -> bool:
    return dataset_kind(description_of(folder)) == "qsiprep"


def _stated_denoising(root: Path) -> str:
    """ "yes" if the methods text that QSIPrep leaves names a denoiser, and else "auto"."""
    try:
        text = (root / "logs" / "CITATION.md").read_bytes()
    except OSError:
        return "auto"
    return "yes" if re.search(rb"MP-PCA denoising|patch2self", text, re.IGNORECASE) else "auto"


def find_mask(folder: Path, entities: Entities) -> Path | None:
    """The most specific brain mask in the scan's own folder and space."""
    candidates = []
    for path in sorted(folder.glob("[!.]*_*mask.nii*")):
        own, suffix, _ = parse_name(path.name)
        if suffix not in ("mask", "brainmask"):
            continue
        if own.get("space") == "dwi" != entities.get("space"):  # dHCP's name for the scan's own
            own = without(own, "space")
        is_brain = own.get("desc", "brain") in ("brain", entities.get("desc"))
        applies = without(own, "desc").items() <= entities.items()
        if is_brain and applies and own.get("space") == entities.get("space"):
            candidates.append((len(own), own.get("desc") == "brain", path))
    return max(candidates)[2] if candidates else None


def read_filters(path: Path | None) -> dict[str, Any]:
    """The "dwi" entry of a filter file, as pybids entities."""
    if path is None:
        return {}
    from bids.layout.models import Config

    content = read_json(path)
    if not isinstance(filters := content.get("dwi"), dict):
        raise DataError(f'{path} has no "dwi" object. Write it like {{"dwi": {{"run": 1}}}}')
    known = {*Config.load("bids").entities, *Config.load("derivatives").entities}
    short = {"sub": "subject", "ses": "session", "acq": "acquisition", "dir": "direction"}
    filters = {(short | {"rec": "reconstruction"}).get(k, k): value for k, value in filters.items()}
    for key, value in filters.items():
        if key not in known:
            raise DataError(f"{path}: {key!r} is not a BIDS entity. Use one such as acquisition")
        values = value if isinstance(value, list) else [value]
        if not values or not all(_is_label(key, item) for item in values):
            raise DataError(
                f"{path}: {key} is {json.dumps(value)}. Give a label such as 1, without its "
                'prefix, a list of labels, "*" or null'
            )
    return filters


def _is_label(entity: str, item: Any) -> bool:
    """pybids answers a malformed label by matching nothing, even for the rest of its list."""
    pattern = {"run": "[0-9]+", "extension": r"[\w.]+"}.get(entity, "[a-zA-Z0-9+]+")
    return item in (None, "*") or (
        type(item) in (str, int) and bool(re.fullmatch(pattern, str(item)))
    )


def _preferred(images: list[Path]) -> list[Path]:
    """One image for each acquisition: no phase, and the preprocessed one of several versions."""
    versions: dict[tuple, list[Path]] = {}
    for image in images:
        entities = parse_name(image.name)[0]
        if entities.get("part") in ("phase", "imag"):
            logger.debug("Skipping %s: only magnitude and real images are fitted", image)
        else:
            versions.setdefault(tuple(without(entities, "desc", "part").items()), []).append(image)
    chosen = []
    for paths in versions.values():
        for key, value in (("desc", "preproc"), ("part", "mag")):
            paths = [path for path in paths if parse_name(path.name)[0].get(key) == value] or paths
        if len(paths) > 1:
            raise DataError(
                f"{paths[0]} and {paths[1].name} are versions of one scan. Choose one with "
                "--bids-filter-file"
            )
        chosen += paths
    return chosen


def _validate_name(root: Path, image: Path) -> None:
    from bids_validator import BIDSValidator

    if not BIDSValidator().is_bids(f"/{image.relative_to(root).as_posix()}"):
        raise InvalidBidsError(
            f"{image} is not a valid name in a raw BIDS dataset. If it is preprocessed, pass "
            "--input-type derivative or qsiprep; to go on regardless, --skip-bids-validation"
        )
