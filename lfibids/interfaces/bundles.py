"""The interface that profiles bundles in a fitted scan: the subject's own, or an atlas's."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays, workers
from lfibids.interfaces.derivatives import Fit, Output
from lfibids.interfaces.findings import FindingInputs
from lfibids.interfaces.registration import transform_to
from lfibids.io.formats.gradients import frame_to_scanner
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.io.formats.streamlines import write_trx
from lfibids.io.formats.transforms import warp_points
from lfibids.io.inputs.bundles import find_bundles, read_bundles
from lfibids.io.outputs.bundle_features import FEATURES_FILE, Geometry, write_features
from lfibids.io.outputs.bundle_tables import (
    FOLLOWED_IMAGE,
    BundleFit,
    BundlePlacement,
    write_bundle_fits,
    write_placement,
    write_profile,
)
from lfibids.quality.placement import judge_placement
from lfibids.quality.verdict import bundle_concerns
from lfibids.settings import Atlas
from lfibids.tracts.agreement import Course, FiberField
from lfibids.tracts.features import FeatureMaker
from lfibids.tracts.geometry import most_central
from lfibids.tracts.points import LEAST_INSIDE, BundlePoints, locate
from lfibids.tracts.profiles import point_values, profile, streamline_samples, voxels_visited
from lfibids.tracts.sides import align_by_side

logger = logging.getLogger(__name__)


class _Bundles(NamedTuple):
    geometries: dict[str, Geometry]
    skipped: list[str]  # the names of those that could not be read
    placement: BundlePlacement


class ProfileTracts(Output):
    """Give each bundle its profile, its features for the group level, and a row on how it fits."""

    input_spec = FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        atlas = self.inputs.settings.outputs.atlas
        field = FiberField(fit.maps, fit.mask, fit.grid.affine)
        geometries, skipped, placement = (
            self._atlas_bundles(fit, field, atlas) if atlas else self._own_bundles(fit, field)
        )
        for warning in placement.warnings:
            logger.warning("%s", warning)
        writer = _BundleWriter(fit, field, placement, in_detail=not atlas)
        with workers(fit.threads) as pool:
            bundles = list(pool.map(writer.write, geometries.keys(), geometries.values()))

        written = [path for bundle in bundles for path in bundle.paths]
        if atlas and not written:
            raise DataError(
                f"no bundle of {atlas.name} lies in {self.inputs.scan.series[0].dwi}. Its "
                f"maps were written. Check that the atlas is in {atlas.space}, or give "
                "--atlas-space"
            )
        rows = [bundle.row for bundle in bundles] + [BundleFit(name) for name in skipped]
        if rows:
            written += [write_bundle_fits(fit.files, rows), writer.write_followed()]
            written.append(write_placement(fit.files, placement))
            logger.info("Profiled %d bundles", sum(bool(bundle.paths) for bundle in bundles))
        for concern in bundle_concerns(rows):
            logger.warning("%s", concern)
        return written

    def _own_bundles(self, fit: Fit, field: FiberField) -> _Bundles:
        """Read the subject's own bundles, and check them against the fibers."""
        outputs = self.inputs.settings.outputs
        files = find_bundles(outputs.tracts, self.inputs.scan)
        found = read_bundles(files, outputs.max_streamlines, outputs.bundles)
        midline = apply_affine(fit.grid.affine, np.argwhere(fit.mask).mean(0))[0]
        curves = align_by_side(found.streamlines, midline)
        geometries = {name: Geometry(lines, lines, "") for name, lines in curves.items()}
        return _Bundles(geometries, list(found.skipped), self._placement(fit, field, curves))

    def _atlas_bundles(self, fit: Fit, field: FiberField, atlas: Atlas) -> _Bundles:
        """Warp an atlas's bundles into the scan, and move them onto its fibers.

        Their nodes are set in the template, so they correspond in everyone.
        """
        outputs = self.inputs.settings.outputs
        found = read_bundles(atlas.files, outputs.max_streamlines, outputs.bundles)
        chosen = whole = align_by_side(found.streamlines, midline=0)
        if outputs.bundles:
            # The whole atlas is placed, so that no profile depends on which others were chosen.
            # Its files are read one by one, since bundles that are not chosen may share a name.
            everything: dict[str, list[np.ndarray]] = {}
            for file in sorted([*atlas.files, *atlas.other_files]):
                everything |= read_bundles([file], outputs.max_streamlines).streamlines
            whole = align_by_side(everything, midline=0)

        # All bundles are warped at once, so that the transform is read only once.
        transform = transform_to(fit, self.inputs.scan, atlas.space)
        in_template = [*whole.values(), *(chosen.values() if outputs.bundles else ())]
        all_curves = np.concatenate(in_template)
        warped = warp_points(transform, all_curves.reshape(-1, 3)).reshape(all_curves.shape)
        in_scan = np.split(warped, np.cumsum([len(lines) for lines in in_template])[:-1])

        placement = self._placement(fit, field, dict(zip(whole, in_scan, strict=False)))
        geometries = {
            name: Geometry(apply_affine(placement.move, lines), chosen[name], atlas.space)
            for name, lines in zip(chosen, in_scan[-len(chosen) :], strict=True)
        }
        return _Bundles(geometries, list(found.skipped), placement)

    def _placement(self, fit: Fit, field: FiberField, curves: Arrays) -> BundlePlacement:
        table_to_scanner = frame_to_scanner(fit.grid.affine, self.inputs.scan.series[0].frame)
        is_atlas = bool(self.inputs.settings.outputs.atlas)
        return judge_placement(field, curves, fit.grid, table_to_scanner, is_atlas=is_atlas)


class _WrittenBundle(NamedTuple):
    row: BundleFit  # for the table of how well each bundle fits the scan
    paths: list[Path]  # none if the bundle lies outside the scan


class _BundleWriter:
    """Writes one bundle's files at a call. Several threads may call it at once.

    `in_detail` adds the streamlines with each point's values, and the profile's figure.
    """

    def __init__(
        self, fit: Fit, field: FiberField, placement: BundlePlacement, *, in_detail: bool
    ) -> None:
        self._fit = fit
        self._field = field
        self._placement = placement
        self._maps = fit.maps
        self._make_features = FeatureMaker(fit.stages, fit.voxels, fit.mask, fit.grid.affine)
        # For each bundle, (voxel,) its points in each voxel, and those that a fiber follows.
        self._point_counts: list[np.ndarray] = []
        self._followed_counts: list[np.ndarray] = []
        self._figure = None
        if in_detail:
            from lfibids.reports.tracts import TractFigure  # matplotlib is slow to import

            quantities = fit.stages.model.fiber_quantities
            self._figure = TractFigure({name: x._asdict() for name, x in quantities.items()})

    def write(self, bundle: str, geometry: Geometry) -> _WrittenBundle:
        fit = self._fit
        model = fit.stages.model
        points = locate(fit.voxels, self._make_features.rows, fit.grid.affine, geometry.curves)
        share_inside = points.inside.mean()
        if share_inside < LEAST_INSIDE:
            return _WrittenBundle(BundleFit(bundle, share_inside), [])

        values = point_values(model, fit.voxels, self._maps, points)
        profiles = {name: profile(values, name) for name in model.quantities}
        mean_curve = geometry.curves.mean(0)
        features_path = fit.files.tract(bundle, FEATURES_FILE)
        paths = [
            write_profile(fit.files, bundle, profiles, mean_curve, voxels_visited(points)),
            write_features(features_path, self._make_features(points), geometry),
        ]
        if self._figure:
            central = most_central(geometry.curves)
            trx_path = fit.files.tract(bundle, "streamlines.trx")
            write_trx(trx_path, fit.grid, geometry.curves, values, central)
            samples = streamline_samples(fit.stages, fit.voxels, points, central)
            figure_path = fit.files.tract(bundle, "profile.png")
            with atomically(figure_path) as partial:
                partial.write_bytes(self._figure.png(samples, profiles))
            paths += [trx_path, figure_path]
        self._count_points(points)

        inside = Course(geometry.curves[points.inside], points.tangent)
        moved = np.nan
        if self._placement.moved is not None:
            unmoved = apply_affine(np.linalg.inv(self._placement.move), inside.points)
            moved = np.linalg.norm(inside.points - unmoved, axis=1).mean()
        agreement = self._field.agreement(inside)
        row = BundleFit(bundle, share_inside, points.followed.mean(), agreement, moved)
        return _WrittenBundle(row, paths)

    def write_followed(self) -> Path:
        """Write an image of the share of all bundles' points in each voxel that a fiber follows."""
        fit = self._fit
        no_points = np.zeros(fit.mask.sum())
        points = sum(self._point_counts, no_points)
        followed = sum(self._followed_counts, no_points)
        # A voxel that no bundle passes through gets NaN.
        with np.errstate(invalid="ignore"):
            share = (followed / points).astype(np.float32)
        path = fit.files.path(FOLLOWED_IMAGE)
        NiftiWriter(fit.grid, fit.mask).write(path, share)
        return path

    def _count_points(self, points: BundlePoints) -> None:
        voxels = len(self._fit.voxels["count"])
        all_points = np.bincount(points.voxel, minlength=voxels)
        followed = np.bincount(points.voxel[points.followed], minlength=voxels)
        self._point_counts.append(all_points.astype(np.int32))
        self._followed_counts.append(followed.astype(np.int32))
