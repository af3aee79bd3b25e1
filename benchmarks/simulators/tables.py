"""Gradient tables of well-known studies: the real one in LFIBIDS_SHARED, or else a nominal one.

A nominal table has the study's shells, with evenly spread directions.
"""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.simulators.data import CACHE, SHARED

_DIB = ((100, 10), (700, 10), (1400, 16), (2000, 46))
# Each shell's b-value and volumes, and then its shape and echo time if the study has any.
NOMINAL: dict[str, list[tuple[float, ...]]] = {
    "paper": [(0, 12), (1000, 60), (3000, 60)],
    "hcp_ya": [(0, 18), (1000, 90), (2000, 90), (3000, 90)],
    "abcd": [(0, 7), (500, 6), (1000, 15), (2000, 15), (3000, 60)],
    "hbn": [(0, 1), (1000, 64), (2000, 64)],
    "onharmony_prisma": [(5, 5), (1000, 50), (2000, 50)],
    "hcp_7t": [(60, 15), (1000, 64), (2000, 64)],
    "hcp_lifespan": [(0, 14), (1500, 93), (3000, 92)],
    "dhcp": [(0, 20), (400, 64), (1000, 88), (2600, 128)],
    "onharmony_ge": [(0, 5), (1000, 60)],
    "dib_btensor": [
        (0, 13, 1),
        *((b, size, shape) for shape in (1, -0.5) for b, size in _DIB),
        *((b, 50, 0) for b, _ in _DIB),
    ],
    "lampinen": [
        *((100, 6, 1, 63), (1000, 15, 1, 63), (2000, 45, 1, 63)),
        *((100, 6, 1, 85), (1000, 6, 1, 85), (2000, 15, 1, 85), (5000, 45, 1, 85)),
        *((100, 6, 0.6, 85), (2000, 15, 0.6, 85), (2500, 45, 0.6, 85)),
        *((100, 30, 1, 130), (1000, 6, 1, 130), (2000, 30, 1, 130)),
    ],
}


def available(*names: str) -> list[str]:
    """Those that can be had, with a line for each of the others."""
    found = [name for name in names if name in NOMINAL or _real(name)]
    for name in set(names) - set(found):
        print(f"Skipping {name}: it is not in {SHARED}", flush=True)
    return found


def table(name: str | Path) -> Path:
    """The stem of a table's files, from that stem or from a name."""
    if Path(f"{name}.bval").exists():
        return Path(name)
    if real := _real(str(name)):
        return real
    rows, stem = np.array(NOMINAL[str(name)]), CACHE / "tables" / name
    stem.parent.mkdir(parents=True, exist_ok=True)
    sizes = rows[:, 1].astype(int)
    vectors = [
        _spread(size, seed) * (b > 20)
        for seed, (b, size) in enumerate(zip(rows[:, 0], sizes, strict=True))
    ]
    np.savetxt(f"{stem}.bvec", np.concatenate(vectors).T, fmt="%.6f")
    for ending, values in zip(
        ("bval", "bshape", "echotime"), np.delete(rows, 1, 1).T, strict=False
    ):
        np.savetxt(f"{stem}.{ending}", np.repeat(values, sizes)[None], fmt="%g")
    return stem


def _real(name: str) -> Path | None:
    stem = SHARED / "protocols" / name
    return stem if Path(f"{stem}.bval").exists() else None


def _spread(size: int, seed: int) -> np.ndarray:
    height, turn = (np.arange(size) + 0.5) / size, np.arange(size) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - height**2)
    return Rotation.random(random_state=seed).apply(
        np.c_[radius * np.cos(turn), radius * np.sin(turn), height]
    )
