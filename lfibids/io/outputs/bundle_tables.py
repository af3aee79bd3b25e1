"""A fit's tables of its bundles: each one's profile, and how well each fits the scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays
from lfibids.io.formats.bids_tables import read_tsv, write_tsv
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.tables import BUNDLE_COLUMNS, PROFILE_COLUMNS

BUNDLES = "bundles.tsv"
FOLLOWED = "followed.nii.gz"
_PROFILE_KEYS = {
    "mean": "mean",
    "low": "hdrlow",
    "high": "hdrhigh",
    "voxel_mean": "voxel",
    "streamlines": "streamlines",
}


class BundleFit(NamedTuple):
    """A row of `BUNDLES`. Both shares are NaN for a bundle that could not be read."""

    bundle: str
    inside: float = np.nan
    followed: float = np.nan


def write_profile(
    files: FitFiles,
    bundle: str,
    profiles: Mapping[str, Arrays],
    nodes: np.ndarray,
    voxels: np.ndarray,
) -> Path:
    """`nodes` (node, 3) is the bundle's mean path, and `voxels` how many each node has."""
    rows = []
    for parameter, profile in profiles.items():
        columns = {column: profile[key].tolist() for column, key in _PROFILE_KEYS.items()}
        columns |= {"voxels": voxels.tolist()} | dict(zip("xyz", nodes.T.tolist(), strict=True))
        rows += [
            {"bundle": bundle, "node": node, "parameter": parameter}
            | {column: values[node] for column, values in columns.items()}
            for node in range(len(nodes))
        ]
    return write_tsv(files.tract(bundle, "profile.tsv"), PROFILE_COLUMNS, rows)


def read_interval(files: FitFiles, bundle: str, parameter: str) -> np.ndarray:
    """(low, mean, high; node) one parameter's profile."""
    rows = read_tsv(files.tract(bundle, "profile.tsv"), f"\t{parameter}\t")
    rows = [row for row in rows if row["parameter"] == parameter]
    return np.array([[_number(row[key]) for row in rows] for key in ("low", "mean", "high")])


def write_bundle_fits(files: FitFiles, fits: list[BundleFit]) -> Path:
    return write_tsv(files.path(BUNDLES), BUNDLE_COLUMNS, (x._asdict() for x in sorted(fits)))


def read_bundle_fits(files: FitFiles) -> list[BundleFit]:
    """None for a fit without bundles, or from before format 3."""
    path = files.path(BUNDLES)
    try:
        return [
            BundleFit(row["bundle"], _number(row["inside"]), _number(row["followed"]))
            for row in (read_tsv(path) if path.exists() else [])
        ]
    except (KeyError, ValueError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({error}). Fit that subject again") from error


def _number(cell: str) -> float:
    return np.nan if cell == "n/a" else float(cell)
