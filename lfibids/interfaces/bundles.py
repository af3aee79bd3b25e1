"""Bundles in a fitted scan: its own, or an atlas's."""

import logging
from pathlib import Path

import numpy as np

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays, workers
from lfibids.interfaces.derivatives import Fit, Output
from lfibids.interfaces.findings import FindingInputs
from lfibids.io.formats.images import open_image
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.io.formats.streamlines import write_trx
from lfibids.io.formats.transforms import warp_points, write_warp
from lfibids.io.inputs.anatomy import given_transform
from lfibids.io.inputs.bundles import find_bundles, read_bundles
from lfibids.io.inputs.templates import find_white_matter
from lfibids.io.outputs.bundle_features import FEATURES, Geometry, write_features
from lfibids.io.outputs.bundle_tables import FOLLOWED, BundleFit, write_bundle_fits, write_profile
from lfibids.reports.verdict import bundle_concerns
from lfibids.settings import Atlas
from lfibids.tracts.features import FeatureMaker
from lfibids.tracts.geometry import align, most_central
from lfibids.tracts.points import LEAST_INSIDE, BundlePoints, locate
from lfibids.tracts.profiles import point_values, profile, streamline_samples, voxels_visited
from lfibids.tracts.registration import Volume, register, white_matter_image

logger = logging.getLogger(__name__)

# A registration is kept on every second voxel of the template, which is ample for so smooth a warp.
_KEPT_EVERY = 2


class ProfileTracts(Output):
    """Give each bundle its profile, its features for the group level, and a row on how it fits."""

    input_spec = FindingInputs

    def write(self, fit: Fit) -> list[Path]:
        outputs = self.inputs.settings.outputs
        files = (
            outputs.atlas.files if outputs.atlas else find_bundles(outputs.tracts, self.inputs.scan)
        )
        found = read_bundles(files, outputs.max_streamlines, outputs.bundles)
        curves = {name: align(bundle.lines) for name, bundle in found.bundles.items()}
        if outputs.atlas:
            geometries = self._from_template(fit, outputs.atlas, curves)
        else:
            geometries = {name: Geometry(own, own, "") for name, own in curves.items()}

        writer = _BundleWriter(fit, in_detail=not outputs.atlas)
        with workers(fit.threads) as pool:
            results = list(pool.map(writer.write, geometries, geometries.values()))
        fits = [row for row, _ in results] + [BundleFit(name) for name in found.skipped]
        written = [path for _, paths in results for path in paths]
        if outputs.atlas and not written:
            raise DataError(
                f"no bundle of {outputs.atlas.name} lies in {self.inputs.scan.series[0].dwi}. Its "
                f"maps were written. Check that the atlas is in {outputs.atlas.space}, or give "
                "--atlas-space"
            )
        if fits:
            written += [write_bundle_fits(fit.files, fits), writer.write_followed()]
            logger.info("Profiled %d bundles", sum(bool(paths) for _, paths in results))
        for concern in bundle_concerns(fits):
            logger.warning("%s", concern)
        return written

    def _from_template(self, fit: Fit, atlas: Atlas, curves: Arrays) -> dict[str, Geometry]:
        """Nodes are set in the template and carried over, so that they correspond in everyone."""
        transform = given_transform(self.inputs.scan, atlas.space) or _register(fit, atlas.space)
        together = np.concatenate(list(curves.values()))
        warped = warp_points(transform, together.reshape(-1, 3)).reshape(together.shape)
        ends = np.cumsum([len(own) for own in curves.values()])[:-1]
        return {
            name: Geometry(in_scan, curves[name], atlas.space)
            for name, in_scan in zip(curves, np.split(warped, ends), strict=True)
        }


def _register(fit: Fit, space: str) -> Path:
    """Register the fit to a template, and keep the transform among its files."""
    logger.info("The dataset has no transform to %s, so the scan is registered to it", space)
    image = open_image(find_white_matter(space))
    template = Volume(np.nan_to_num(next(image.read())).astype(float), image.grid.affine)
    scan = Volume(white_matter_image(fit.maps, fit.mask), fit.grid.affine)
    targets = register(scan, fit.mask, template)[::_KEPT_EVERY, ::_KEPT_EVERY, ::_KEPT_EVERY]
    affine = template.affine @ np.diag([*[_KEPT_EVERY] * 3, 1])
    return write_warp(fit.files.transform(space), targets, affine)


class _BundleWriter:
    """Writes one bundle's files; several threads may call it. `in_detail` adds each point's values
    and the figure."""

    def __init__(self, fit: Fit, *, in_detail: bool) -> None:
        self._fit, self._maps = fit, fit.maps
        self._make_features = FeatureMaker(fit.stages, fit.voxels, fit.mask, fit.grid.affine)
        self._counts: list[np.ndarray] = []  # each bundle's (all or followed, voxel) points
        self._figure = None
        if in_detail:
            from lfibids.reports.tracts import TractFigure  # matplotlib is slow to import

            quantities = fit.stages.model.fiber_quantities
            self._figure = TractFigure({name: x._asdict() for name, x in quantities.items()})

    def write(self, bundle: str, geometry: Geometry) -> tuple[BundleFit, list[Path]]:
        fit, model = self._fit, self._fit.stages.model
        points = locate(fit.voxels, self._make_features.rows, fit.grid.affine, geometry.curves)
        if points.inside.mean() < LEAST_INSIDE:
            return BundleFit(bundle, points.inside.mean()), []
        values = point_values(model, fit.voxels, self._maps, points)
        profiles = {name: profile(values, name) for name in model.quantities}
        written = [
            write_profile(
                fit.files, bundle, profiles, geometry.curves.mean(0), voxels_visited(points)
            ),
            write_features(
                fit.files.tract(bundle, FEATURES), self._make_features(points), geometry
            ),
        ]
        if self._figure:
            central = most_central(geometry.curves)
            trx, png = (fit.files.tract(bundle, x) for x in ("streamlines.trx", "profile.png"))
            write_trx(trx, fit.grid, geometry.curves, values, central)
            samples = streamline_samples(fit.stages, fit.voxels, points, central)
            with atomically(png) as partial:
                partial.write_bytes(self._figure.png(samples, profiles))
            written += [trx, png]
        self._count(points)
        return BundleFit(bundle, points.inside.mean(), points.followed.mean()), written

    def write_followed(self) -> Path:
        """An image of the share of all bundles' points in each voxel that a fiber follows."""
        fit = self._fit
        points, followed = sum(self._counts, np.zeros((2, fit.mask.sum())))
        with np.errstate(invalid="ignore"):
            share = (followed / points).astype(np.float32)
        NiftiWriter(fit.grid, fit.mask).write(path := fit.files.path(FOLLOWED), share)
        return path

    def _count(self, points: BundlePoints) -> None:
        voxels = len(self._fit.voxels["count"])
        counts = [
            np.bincount(x, minlength=voxels) for x in (points.voxel, points.voxel[points.followed])
        ]
        self._counts.append(np.array(counts, np.int32))
