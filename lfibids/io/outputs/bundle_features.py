"""The file in which a fit keeps each bundle's features for the group level."""

import zipfile
from pathlib import Path

import numpy as np

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.tracts.features import BundleFeatures

FEATURES = "features.npz"


def write_features(path: Path, features: BundleFeatures, span: np.ndarray) -> Path:
    """`span` is the vector from the bundle's first node to its last."""
    with atomically(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in (features._asdict() | {"span": span}).items():
            # Unlike np.savez, this leaves no time stamp.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return path


def read_features(path: Path) -> tuple[BundleFeatures, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return BundleFeatures(*(archive[name] for name in BundleFeatures._fields)), archive[
                "span"
            ]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is damaged ({error}). Fit that subject again") from error
