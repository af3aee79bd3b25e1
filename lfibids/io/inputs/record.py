"""What the nodes of a graph know about their scan, beside its voxel arrays."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from lfibids.atomic import write_text
from lfibids.io.formats.images import Grid
from lfibids.physics.protocol import Protocol


@dataclass(frozen=True, eq=False)
class Record:
    """`protocol` is in scanner space. `notes` are warnings that go into every sidecar."""

    protocol: Protocol
    grid: Grid
    notes: list[str] = field(default_factory=list)
    noise_model: str = ""
    noise_reason: str = ""
    noise_gain: float = 1.0
    # A table's columns: `volume`, and what was done to each.
    volumes: dict[str, list] = field(default_factory=dict)
    dwiref: str = ""  # a NumPy file of one whole b=0 volume
    slices: list = field(default_factory=list)  # the outlying ones' axis, level and volume
    # For each volume that was read, if there was a repair: whether it is still in `protocol`, and
    # what it was divided by.
    kept: list[bool] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)

    def save(self, path: Path) -> Path:
        return write_text(path, json.dumps(asdict(self), default=np.ndarray.tolist))

    @classmethod
    def load(cls, path: str | Path) -> "Record":
        content = json.loads(Path(path).read_text(encoding="utf-8"))
        protocol, grid = content.pop("protocol"), content.pop("grid")
        return cls(
            Protocol(**{name: np.array(values) for name, values in protocol.items()}),
            Grid(tuple(grid["shape"]), np.array(grid["affine"]), grid["code"]),
            **content,
        )

    def mask(self, index: np.ndarray) -> np.ndarray:
        """The mask whose voxels have these flat indices."""
        mask = np.zeros(self.grid.shape, bool)
        mask.flat[index] = True
        return mask
