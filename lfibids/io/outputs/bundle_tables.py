"""Writes and reads a fit's tables of bundles: each one's profile, and how they fit the scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays
from lfibids.io.formats.bids_tables import read_tsv, write_tsv
from lfibids.io.formats.text import read_json, write_json
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.tables import BUNDLE_COLUMNS, PROFILE_COLUMNS

# The endings of the files' names.
PROFILE_TABLE = "profile.tsv"
_BUNDLES_TABLE = "bundles.tsv"
_PLACEMENT_FILE = "placement.json"
FOLLOWED_IMAGE = "followed.nii.gz"

# The keys of placement.json, in the order of `BundlePlacement`.
_PLACEMENT_KEYS = ("Move", "Moved", "AgreementBefore", "Agreement", "TableTurn", "Warnings")
# For each column of profile.tsv, its key in the result of `tracts.profiles.profile`.
_PROFILE_KEY_OF_COLUMN = {
    "mean": "mean",
    "low": "hdrlow",
    "high": "hdrhigh",
    "voxel_mean": "voxel",
    "streamlines": "streamlines",
}


class BundleFit(NamedTuple):
    """A row of bundles.tsv. Its numbers are NaN for a bundle that could not be read."""

    bundle: str
    inside: float = np.nan  # the share of its points that lie in a usable voxel
    followed: float = np.nan  # the share of those at which a fiber follows it
    agreement: float = np.nan  # of the fibers there with its course: see `FiberField.agreement`
    moved: float = np.nan  # the mean distance in mm that its points were moved onto the fibers


class BundlePlacement(NamedTuple):
    """How all of a scan's bundles lie among its fibers. None is a figure that was not measured."""

    move: list[list[float]]  # (4, 4) the rigid move that they were given, in scanner RAS
    moved: float | None  # the mean distance of that move, in mm
    agreement_before: float | None
    agreement: float | None
    table_turn: float | None  # in degrees: the turn of the gradient table that would fit them best
    warnings: list[str]


def write_profile(
    files: FitFiles,
    bundle: str,
    profiles: Mapping[str, Arrays],
    nodes: np.ndarray,
    voxels: np.ndarray,
) -> Path:
    """Write a bundle's profile.tsv, by parameter and then by node, and return its path.

    Parameters
    ----------
    files : FitFiles
    bundle : str
        The bundle's name.
    profiles : mapping of Arrays
        Each parameter's result of `tracts.profiles.profile`.
    nodes : (node, 3)
        The bundle's mean path, in scanner RAS, in mm.
    voxels : (node,) int
        How many different voxels each node's values come from.
    """
    x, y, z = nodes.T.tolist()
    shared_columns = {"voxels": voxels.tolist(), "x": x, "y": y, "z": z}
    rows = []
    for parameter, profile in profiles.items():
        columns = {column: profile[key].tolist() for column, key in _PROFILE_KEY_OF_COLUMN.items()}
        columns |= shared_columns
        for node in range(len(nodes)):
            cells = {column: values[node] for column, values in columns.items()}
            rows.append({"bundle": bundle, "node": node, "parameter": parameter} | cells)
    return write_tsv(files.tract(bundle, PROFILE_TABLE), PROFILE_COLUMNS, rows)


def read_interval(files: FitFiles, bundle: str, parameter: str) -> np.ndarray:
    """Return one parameter's lower bound, mean and upper bound along a bundle; (3, node)."""
    # Only the lines that mention the parameter are parsed, to save time.
    candidates = read_tsv(files.tract(bundle, PROFILE_TABLE), f"\t{parameter}\t")
    rows = [row for row in candidates if row["parameter"] == parameter]
    return np.array([_number_column(rows, column) for column in ("low", "mean", "high")])


def write_bundle_fits(files: FitFiles, fits: list[BundleFit]) -> Path:
    """Write bundles.tsv, in the order of the bundles' names."""
    rows = (fit._asdict() for fit in sorted(fits))
    return write_tsv(files.path(_BUNDLES_TABLE), BUNDLE_COLUMNS, rows)


def read_bundle_fits(files: FitFiles) -> list[BundleFit]:
    """Return the rows of bundles.tsv. A fit without bundles, or from before format 3, has none."""
    path = files.path(_BUNDLES_TABLE)
    if not path.exists():
        return []
    try:
        # Before lfibids 0.4, the table ends with `followed`.
        return [
            BundleFit(
                row["bundle"],
                _parse_number(row["inside"]),
                _parse_number(row["followed"]),
                _parse_number(row.get("agreement") or "n/a"),
                _parse_number(row.get("moved") or "n/a"),
            )
            for row in read_tsv(path)
        ]
    except (KeyError, ValueError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({error}). Fit that subject again") from error


def write_placement(files: FitFiles, placement: BundlePlacement) -> Path:
    """Write placement.json."""
    content = dict(zip(_PLACEMENT_KEYS, placement, strict=True))
    return write_json(files.path(_PLACEMENT_FILE), content)


def read_placement(files: FitFiles) -> BundlePlacement | None:
    """Return placement.json. A fit without bundles, or from before lfibids 0.4, has none."""
    path = files.path(_PLACEMENT_FILE)
    if not path.exists():
        return None
    content = read_json(path)
    try:
        return BundlePlacement(*(content[key] for key in _PLACEMENT_KEYS))
    except KeyError as error:
        raise DataError(f"{path} is damaged (it lacks {error}). Fit that subject again") from error


def _number_column(rows: list[dict[str, str]], column: str) -> list[float]:
    return [_parse_number(row[column]) for row in rows]


def _parse_number(cell: str) -> float:
    return np.nan if cell == "n/a" else float(cell)
