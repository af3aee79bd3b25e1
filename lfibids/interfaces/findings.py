"""What is made from a finished fit: its summary, its tractography, and maps in template space."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from nipype.interfaces.base import traits

from lfibids.interfaces.derivatives import Fit, Output, OutputInputs
from lfibids.interfaces.registration import transform_to
from lfibids.io.formats.images import open_image
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.io.formats.streamlines import write_tck
from lfibids.io.formats.text import write_json
from lfibids.io.formats.transforms import warp_points
from lfibids.io.inputs import anatomy
from lfibids.io.inputs.templates import Target, spaces_of
from lfibids.io.outputs.derivatives import SUMMARY_FILE, write_maps
from lfibids.io.outputs.sidecars import input_metadata
from lfibids.quality.summary import summarise
from lfibids.tracts.interpolation import resample_maps, trilinear_weights
from lfibids.tracts.tracking import track, white_matter

logger = logging.getLogger(__name__)

# NIfTI's code for coordinates in a template: NIFTI_XFORM_MNI_152.
_TEMPLATE_XFORM_CODE = 4


class FindingInputs(OutputInputs):
    maps = traits.List(traits.Str, desc="connect the written maps, so that this runs after them")


class _SummaryInputs(FindingInputs):
    methods = traits.Str("", usedefault=True, desc="the graph's methods text")


class Summarise(Output):
    """Write the quality measures, the calibration check and the example voxels for the reports."""

    input_spec = _SummaryInputs

    def write(self, fit: Fit) -> list[Path]:
        summary = summarise(fit.stages, fit.voxels, fit.maps, fit.mask, fit.threads)
        summary |= fit.provenance
        summary |= input_metadata(self.inputs.scan)
        summary["Methods"] = self.inputs.methods
        summary["Volumes"] = fit.record.volumes
        summary["OutlyingSlices"] = fit.record.slices
        return [write_json(fit.files.path(SUMMARY_FILE), summary, indent=None)]


class Track(Output):
    """Track the whole brain deterministically, from seeds in white matter."""

    input_spec = FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        tissues = anatomy.find_tissues(self.inputs.scan)
        labels = anatomy.read_tissues(tissues, fit.grid)[fit.mask] if tissues else None
        white = white_matter(fit.maps, labels)
        lines = track(fit.maps, white, fit.mask, fit.grid.affine, fit.threads)
        logger.info(
            "Tracked %d streamlines; white matter is from %s", len(lines), tissues or "the fit"
        )
        path = fit.files.path("tractography.tck")
        write_tck(path, lines)
        return [path]


class ResampleToTemplates(Output):
    """Take the maps that have one value a voxel into each template's space."""

    input_spec = FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        written = []
        for space in spaces_of(self.inputs.scan, self.inputs.settings.outputs.spaces):
            transform = transform_to(fit, self.inputs.scan, space.name)
            written += _write_in_space(fit, space, transform)
        return written


def _write_in_space(fit: Fit, space: Target, transform: Path) -> list[Path]:
    """Interpolate the maps where the transform takes each of the template's voxels."""
    grid = open_image(space.image).grid
    # One (template voxel, 3) array is reused, since it is large: first in the template's mm, then
    # in the scan's mm, and last in the scan's voxel indices.
    points = apply_affine(grid.affine, np.indices(grid.shape).reshape(3, -1).T)
    points = warp_points(transform, points)
    points = apply_affine(np.linalg.inv(fit.grid.affine), points)
    in_mask = trilinear_weights(fit.mask, points)[1]
    scalar_maps = {name: values for name, values in fit.maps.items() if values.ndim == 1}
    maps = resample_maps(scalar_maps, fit.mask, points[in_mask])

    provenance = fit.provenance | {
        "Resolution": f"TemplateFlow's res-{space.resolution:02}",
        "Transform": transform.name,
    }
    files = fit.files.in_space(space)
    files.clear()
    writer = NiftiWriter(replace(grid, code=_TEMPLATE_XFORM_CODE), in_mask.reshape(grid.shape))
    return write_maps(files, writer, fit.stages.model, maps, provenance, fit.threads)
