"""What is made from a finished fit: its summary, tracts, and maps in template space."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from nipype.interfaces.base import traits

from lfibids.atomic import atomically
from lfibids.inference.core.batches import Arrays
from lfibids.interfaces.derivatives import Fit, Output, OutputInputs
from lfibids.io.formats.bids_tables import write_tsv
from lfibids.io.formats.images import open_image
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.io.formats.streamlines import write_tck, write_trx
from lfibids.io.formats.text import blaming, write_json
from lfibids.io.inputs import anatomy
from lfibids.io.inputs.bundles import find_bundles, read_bundles
from lfibids.io.outputs.bundle_features import FEATURES, write_features
from lfibids.io.outputs.derivatives import SUMMARY, write_maps
from lfibids.io.outputs.sidecars import context_of
from lfibids.io.outputs.tables import PROFILE_COLUMNS
from lfibids.reports.summary import summarise
from lfibids.tracts.geometry import align
from lfibids.tracts.interpolation import resample_maps, trilinear_weights
from lfibids.tracts.profiles import infer_along, profile
from lfibids.tracts.tracking import track, white_matter

logger = logging.getLogger(__name__)


class _FindingInputs(OutputInputs):
    maps = traits.List(traits.Str, desc="connect the written maps, so that this runs after them")


class _SummaryInputs(_FindingInputs):
    methods = traits.Str("", usedefault=True, desc="the graph's methods text")


class Summarise(Output):
    """Write the quality measures, the calibration check and the example voxels for the reports."""

    input_spec = _SummaryInputs

    def write(self, fit: Fit) -> list[Path]:
        summary = summarise(fit.stages, fit.voxels, fit.maps, fit.mask, fit.threads)
        summary |= fit.shared | context_of(self.inputs.scan) | {"Methods": self.inputs.methods}
        summary |= {"Volumes": fit.record.volumes, "OutlyingSlices": fit.record.slices}
        return [write_json(fit.files.path(SUMMARY), summary, indent=None)]


class Track(Output):
    """Deterministic whole-brain tracking, seeded in white matter."""

    input_spec = _FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        tissues = anatomy.find_tissues(self.inputs.scan)
        labels = anatomy.read_tissues(tissues, fit.grid)[fit.mask] if tissues else None
        white = white_matter(fit.maps, labels)
        lines = track(fit.maps, white, fit.mask, fit.grid.affine, fit.threads)
        logger.info(
            "Tracked %d streamlines; white matter is from %s", len(lines), tissues or "the fit"
        )
        write_tck(path := fit.files.path("tractography.tck"), lines)
        return [path]


class ProfileTracts(Output):
    """Infer along each of the scan's bundles."""

    input_spec = _FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        outputs, written = self.inputs.settings.outputs, []
        stages = fit.stages.without_bootstrap()
        quantities = stages.model.quantities
        bundles = read_bundles(
            find_bundles(outputs.tracts, self.inputs.scan), outputs.max_streamlines
        )
        for bundle, (source, lines) in bundles.items():
            logger.info("Inferring along %d streamlines of %s", len(lines), bundle)
            curves, threads = align(lines), fit.threads
            with blaming(source):
                along = infer_along(stages, fit.voxels, fit.mask, fit.grid.affine, curves, threads)
            if (share := np.isfinite(along.points["angle"]).mean()) < 0.5:
                logger.warning(
                    "A fiber follows only %.0f%% of %s. Is it registered?", 100 * share, source
                )
            profiles = {name: profile(along.points, name) for name in quantities}
            paths = [
                fit.files.tract(bundle, x)
                for x in ("streamlines.trx", "profile.tsv", "profile.png")
            ]
            write_trx(paths[0], fit.grid, curves, along.points, along.central_index)
            write_tsv(
                paths[1], PROFILE_COLUMNS, _rows(bundle, profiles, curves.mean(0), along.voxels)
            )
            written += paths
            if along.features:
                span = curves[:, -1].mean(0) - curves[:, 0].mean(0)
                written.append(
                    write_features(fit.files.tract(bundle, FEATURES), along.features, span)
                )

            from lfibids.reports.page import png  # matplotlib is slow to import
            from lfibids.reports.posteriors import tract_figure

            described = {name: quantity._asdict() for name, quantity in quantities.items()}
            with atomically(paths[2]) as partial:
                partial.write_bytes(png(tract_figure(along.central, profiles, described)))
        return written


def _rows(
    bundle: str, profiles: dict[str, Arrays], path: np.ndarray, voxels: np.ndarray
) -> list[dict]:
    columns = {"mean": "mean", "low": "hdrlow", "high": "hdrhigh", "voxel_mean": "voxel"}
    return [
        {"bundle": bundle, "node": node, "parameter": name, "voxels": voxels[node]}
        | {
            column: own[key][node]
            for column, key in (columns | {"streamlines": "streamlines"}).items()
        }
        | dict(zip("xyz", position, strict=True))
        for name, own in profiles.items()
        for node, position in enumerate(path)
    ]


class ResampleToTemplates(Output):
    """Take the maps that have one value a voxel into each template's space."""

    input_spec = _FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        scan, written = self.inputs.scan, []
        for space in self.inputs.settings.outputs.spaces:
            grid, transform = (
                open_image(space.template).grid,
                anatomy.find_transform(scan, space.name),
            )
            points = apply_affine(grid.affine, np.indices(grid.shape).reshape(3, -1).T)
            points = apply_affine(
                np.linalg.inv(fit.grid.affine), anatomy.warp_points(transform, points)
            )
            inside = trilinear_weights(fit.mask, points)[1]
            scalars = {name: values for name, values in fit.maps.items() if values.ndim == 1}
            maps = resample_maps(scalars, fit.mask, points[inside])
            shared = fit.shared | {"Resolution": f"TemplateFlow's res-{space.resolution:02}"}
            shared["Transform"] = transform.name
            files = fit.files.in_space(space)
            files.clear()
            writer = NiftiWriter(replace(grid, code=4), inside.reshape(grid.shape))
            written += write_maps(files, writer, fit.stages.model, maps, shared, fit.threads)
        return written
