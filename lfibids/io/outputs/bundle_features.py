"""The file in which a fit keeps each bundle's features for the group level."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.tracts.features import BundleFeatures

FEATURES = "features.npz"
# This many streamlines are kept, to draw a finding and to tell which bundles run together.
_KEPT_STREAMLINES = 40


class Geometry(NamedTuple):
    """(streamline, node, 3) some of a bundle's streamlines, in RAS millimetres."""

    curves: np.ndarray  # in the scan
    template_curves: np.ndarray  # the same in the template; as `curves` if there is none
    template: str  # its name, or empty


def write_features(path: Path, features: BundleFeatures, geometry: Geometry) -> Path:
    kept = np.s_[:: -(-len(geometry.curves) // _KEPT_STREAMLINES)]
    arrays = features._asdict() | {
        "span": geometry.curves[:, -1].mean(0) - geometry.curves[:, 0].mean(0),
        "curves": geometry.curves[kept].astype(np.float32),
    }
    if geometry.template:
        arrays["template"] = np.array(geometry.template)
        arrays["template_curves"] = geometry.template_curves[kept].astype(np.float32)
    with atomically(path) as partial:
        np.savez(partial, allow_pickle=False, **arrays)
    return path


def read_means(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The (block, feature) features, and the span: the vector from the first node to the last."""
    with _opened(path) as archive:
        return archive["features"], archive["span"]


def read_responses(path: Path) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each change's (block, feature) response, and the span."""
    with _opened(path) as archive:
        responses = zip(
            archive["changes"].tolist(), archive["responses"].swapaxes(0, 1), strict=True
        )
        return dict(responses), archive["span"]


def read_geometry(path: Path) -> Geometry | None:
    """None for a file of format 2, which has none."""
    with _opened(path) as archive:
        if "curves" not in archive:
            return None
        curves = archive["curves"]
        return Geometry(
            curves, archive.get("template_curves", curves), str(archive.get("template", ""))
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is damaged ({error}). Fit that subject again") from error
