"""Writes and reads features.npz, in which a fit keeps one bundle's features for the group level.

The file holds the fields of `BundleFeatures`, some of the bundle's streamlines, and its *span*: the
vector from its mean first node to its mean last node, in scanner RAS. Two fits whose spans point
against each other number the bundle's nodes from opposite ends.
"""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.tracts.features import FEATURE_REVISION, BundleFeatures

FEATURES_FILE = "features.npz"
# At most this many streamlines are kept. They serve only to draw a finding and to tell which
# bundles run together.
_KEPT_STREAMLINES = 40


class Geometry(NamedTuple):
    """A bundle's streamlines, in the scan and in the template that they came from, in RAS mm."""

    curves: np.ndarray  # (streamline, node, 3) in the scan
    template_curves: np.ndarray  # the same in the template; equal to `curves` if there is none
    template: str  # its name, or empty


def write_features(path: Path, features: BundleFeatures, geometry: Geometry) -> Path:
    """Write a bundle's features, its span, and an evenly spaced sample of its streamlines."""
    curves = geometry.curves
    stride = math.ceil(len(curves) / _KEPT_STREAMLINES)
    arrays = features._asdict()
    arrays["span"] = curves[:, -1].mean(0) - curves[:, 0].mean(0)
    arrays["curves"] = curves[::stride].astype(np.float32)
    if geometry.template:
        arrays["template"] = np.array(geometry.template)
        arrays["template_curves"] = geometry.template_curves[::stride].astype(np.float32)
    with atomically(path) as partial:
        np.savez(partial, allow_pickle=False, **arrays)
    return path


def read_features(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the features, which are (block, feature), and the span."""
    with _open_features(path) as archive:
        # Files from before lfibids 0.4 name no basis, and all have that of revision 2.
        revision = int(archive.get("basis_revision", 2))
        features, span = archive["features"], archive["span"]
    if revision != FEATURE_REVISION:
        raise DataError(
            f"{path} holds features on the basis of revision {revision}, and this lfibids compares "
            f"those of revision {FEATURE_REVISION}. Upgrade lfibids, or fit that subject again"
        )
    return features, span


def read_responses(path: Path) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each change's response, which is (block, feature), and the span."""
    with _open_features(path) as archive:
        names = archive["changes"].tolist()
        responses = archive["responses"].swapaxes(0, 1)
        return dict(zip(names, responses, strict=True)), archive["span"]


def read_geometry(path: Path) -> Geometry | None:
    """Return the stored streamlines, or None for a file of format 2, which has none."""
    with _open_features(path) as archive:
        if "curves" not in archive:
            return None
        curves = archive["curves"]
        template_curves = archive.get("template_curves", curves)
        template = str(archive.get("template", ""))
        return Geometry(curves, template_curves, template)


@contextmanager
def _open_features(path: Path) -> Iterator[Any]:
    """Open the archive. A fault in opening it, or in reading from it, becomes a `DataError`."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is damaged ({error}). Fit that subject again") from error
