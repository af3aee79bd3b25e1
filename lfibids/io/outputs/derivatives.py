"""The names of one fit's output files, and the writing of its maps and its mask."""

import shutil
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np

from lfibids.atomic import PARTIAL
from lfibids.errors import LfibidsError
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.io.formats.text import read_json, sidecar_of, write_json
from lfibids.io.inputs.scans import Scan, format_entities, parse_name, without
from lfibids.io.inputs.templates import Target
from lfibids.io.outputs.sidecars import describe_map
from lfibids.physics.model import Model

SUMMARY_FILE = "summary.json"
# The endings of the files that a fit writes. `FitFiles.clear` removes no file with another.
_FIT_FILE_ENDINGS = (
    "_dwimap.nii.gz",
    "_dwimap.json",
    f"_{SUMMARY_FILE}",
    "_tractography.tck",
    "_streamlines.trx",
    "_profile.tsv",
    "_profile.json",
    "_profile.png",
    "_volumes.tsv",
    "_volumes.json",
    "_features.npz",
    "_dwiref.nii.gz",
    "_bundles.tsv",
    "_bundles.json",
    "_placement.json",
    "_followed.nii.gz",
    "_xfm.h5",
)


@dataclass(frozen=True)
class FitFiles:
    """The files of one scan fitted with one model: `<folder>/<source>_model-<model>_<ending>`."""

    folder: Path
    source: str  # the scan's entities, such as sub-01_ses-2_space-ACPC
    model: str

    @classmethod
    def of(cls, output: Path, scan: Scan, model: str) -> "FitFiles":
        return cls(output / scan.folder, scan.name, model)

    def path(self, ending: str) -> Path:
        return self.folder / f"{self.source}_model-{self.model}_{ending}"

    def map(self, name: str) -> Path:
        """Return the path of a map, whose `name` is `<param>` or `<param>_<desc>`."""
        return self.path(f"param-{name.replace('_', '_desc-')}_dwimap.nii.gz")

    @property
    def mask(self) -> Path:
        return self.folder / f"{self.source}_desc-{self.model}_mask.nii.gz"

    @property
    def reference(self) -> Path:
        return self.path("dwiref.nii.gz")

    @property
    def fixels(self) -> Path:
        return self.path("fixels")

    def transform(self, template: str) -> Path:
        return self.path(f"from-dwi_to-{template}_mode-image_xfm.h5")

    def tract(self, bundle: str, ending: str) -> Path:
        """Return the path of one of a bundle's files."""
        return self.path(f"bundle-{bundle}_{ending}")

    def entities(self) -> dict[str, str]:
        """Return the scan's BIDS entities."""
        return _entities_of(f"{self.source}_dwi")

    def bundles(self, ending: str) -> list[str]:
        """Return the sorted names of the bundles that have a file with this ending."""
        prefix = escape(self.path("bundle-").name)
        paths = self.folder.glob(f"{prefix}*_{ending}")
        return sorted(_entities_of(path.name)["bundle"] for path in paths)

    def names(self) -> list[str]:
        """Return the names of the maps that exist, in the form that `map` takes."""
        prefix = escape(self.path("param-").name)
        names = []
        for path in sorted(self.folder.glob(f"{prefix}*_dwimap.nii.gz")):
            entities = _entities_of(path.name)
            names.append("_".join(entities[key] for key in ("param", "desc") if key in entities))
        return names

    def in_space(self, space: Target) -> "FitFiles":
        """Return the files of this fit's copy that is resampled to a template."""
        entities = self._entities_without_space()
        entities |= {"space": space.name, "res": str(space.resolution)}
        return FitFiles(self.folder, format_entities(entities), self.model)

    def resampled(self, source_image: str) -> list["FitFiles"]:
        """Return the copies in templates' spaces that a new fit of `source_image` outdates.

        `source_image` is a URI. The copies are those of that image, those of the fit that is being
        replaced, and those with no known source, which were left half written.
        """
        outdated_images = (source_image, self._source_image(), None)
        copies = []
        for candidate in self._other_fits_in_folder():
            is_same_scan = candidate._entities_without_space() == self._entities_without_space()
            # A fit of the scan's image in another space has a mask, and copies of its own.
            is_copy = is_same_scan and not candidate.mask.exists()
            if is_copy and candidate._source_image() in outdated_images:
                copies.append(candidate)
        return copies

    def _other_fits_in_folder(self) -> list["FitFiles"]:
        """Return every other set of this model's maps in the folder, resampled copies included."""
        model_entity = f"_model-{self.model}_"
        # Hidden files are skipped, since a file is hidden while it is being written.
        sidecars = self.folder.glob(f"[!.]*{model_entity}*_dwimap.json")
        sources = {path.name.partition(model_entity)[0] for path in sidecars} - {self.source}
        return [FitFiles(self.folder, source, self.model) for source in sorted(sources)]

    def _entities_without_space(self) -> dict[str, str]:
        return without(self.entities(), "space", "res")

    def _source_image(self) -> str | None:
        """Return the URI of the image that these maps come from, or None if no sidecar says."""
        try:
            sidecar = read_json(sidecar_of(self.map("nfibers")))
            return str(sidecar["Sources"][0])
        except (LfibidsError, LookupError):
            return None

    def clear(self) -> None:
        """Remove an earlier fit, and whatever a killed run left half written.

        A map that was left over could order the fibers differently from the new ones.
        """
        prefix = escape(self.path("").name)
        finished = list(self.folder.glob(f"{prefix}*"))
        half_written = list(self.folder.glob(f"{PARTIAL}*-{prefix}*"))
        for path in finished + half_written:
            if path.name.endswith("_fixels"):
                shutil.rmtree(path)
            elif path.name.endswith(_FIT_FILE_ENDINGS):
                path.unlink()


def _entities_of(file_name: str) -> dict[str, str]:
    return parse_name(file_name).entities


def report_path(output: Path, subject: str) -> Path:
    return output / f"sub-{subject}.html"


def write_maps(
    files: FitFiles,
    writer: NiftiWriter,
    model: Model,
    maps: Mapping[str, np.ndarray],
    shared: Mapping[str, Any],
    threads: int = 1,
) -> list[Path]:
    """Write each map with its sidecar, and return the maps' paths.

    Parameters
    ----------
    files : FitFiles
    writer : NiftiWriter
        It has the grid and the mask.
    model : Model
        It describes the parameters.
    maps : mapping of (voxel, ...)
        By name, for the voxels of the writer's mask.
    shared : mapping
        The fields that every sidecar has, beside those on its map.
    threads : int
    """

    def write(name: str) -> Path:
        path = files.map(name)
        write_json(sidecar_of(path), {**describe_map(model, name), **shared})
        writer.write(path, maps[name])
        return path

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(write, maps))


def write_mask(files: FitFiles, writer: NiftiWriter, voxels: int, sources: list[str]) -> None:
    """Write the writer's mask, which has this many `voxels`. `sources` are the inputs' URIs."""
    writer.write(files.mask, np.ones(voxels, np.uint8))
    sidecar = {"Type": "Brain", "Description": "The voxels that were fitted", "Sources": sources}
    # BIDS asks for these wherever the name has a space that it does not know, or a resolution.
    entities = _entities_of(files.mask.name)
    if "space" in entities:
        sidecar["SpatialReference"] = sources[0]
    if "res" in entities:
        sidecar["Resolution"] = "That of the diffusion image"
    write_json(sidecar_of(files.mask), sidecar)
