"""ITK's transforms in HDF5, as ANTs and QSIPrep write them.

A file named `from-A_to-B` resamples images from A to B, so it takes *points* from B to A. It holds
one transform, or a composite whose last part acts first. All of them work in LPS millimetres.
nitransforms is not used, for it reads only the affine and the field of a composite.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.io.formats.text import require_file

# ITK's x and y point the other way from RAS.
_LPS = np.array([-1.0, -1.0, 1.0])


class _Part(NamedTuple):
    kind: str
    parameters: Any  # an HDF5 dataset, which is read only when it is used
    fixed: Any


def count_parameters(transform: Path) -> int:
    """From the header alone. It refuses a file that `warp_points` could not use."""
    with _opened(transform) as parts:
        return sum(part.parameters.size for part in parts)


def warp_points(transform: Path, points: np.ndarray) -> np.ndarray:
    """Where (point, 3) of the template lie in the subject, in RAS millimetres."""
    moved = points * _LPS
    with _opened(transform) as parts:
        for kind, parameters, fixed in reversed(parts):
            moved = _MOVES[kind](moved, parameters[()], np.asarray(fixed, float))
    return moved * _LPS


def write_warp(path: Path, targets: np.ndarray, affine: np.ndarray) -> Path:
    """`targets` (x, y, z, 3) are where the voxels of a template's grid lie in the subject."""
    import h5py

    shape = targets.shape[:3]
    displacements = targets - apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    spacing = voxel_sizes(affine)
    directions = _LPS[:, None] * affine[:3, :3] / spacing
    with atomically(path) as partial, h5py.File(partial, "w") as file:
        file.create_group("TransformGroup/0")["TransformType"] = [b"CompositeTransform_float_3_3"]
        field = file.create_group("TransformGroup/1")
        field["TransformType"] = [b"DisplacementFieldTransform_float_3_3"]
        grid = [*shape, *(_LPS * affine[:3, 3]), *spacing, *directions.ravel()]
        field["TransformFixedParameters"] = np.array(grid, float)
        # The components of a vector are stored together, and then x runs fastest.
        field["TransformParameters"] = np.float32(
            (_LPS * displacements).transpose(2, 1, 0, 3).ravel()
        )
    return path


@contextmanager
def _opened(transform: Path) -> Iterator[list[_Part]]:
    import h5py

    require_file(transform)
    try:
        with h5py.File(transform, "r") as file:
            groups = file["TransformGroup"]
            parts = [_part(transform, groups[number]) for number in sorted(groups, key=int)]
            yield [part for part in parts if part]
    except DataError:
        raise
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise DataError(f"{transform} is not an ITK transform ({error}). Copy it again") from error


def _part(transform: Path, group: Any) -> _Part | None:
    """None for the heading of a composite, and for a part that moves nothing."""
    kind = group["TransformType"][0].decode().split("_")[0]
    if kind in ("CompositeTransform", "IdentityTransform"):
        return None
    if kind not in _MOVES:
        raise DataError(
            f"{transform} holds a {kind}, which lfibids does not read. Make one displacement field "
            "of it with ANTs, and save that as .h5"
        )
    # Some versions of ITK misspell these two names.
    prefix = "Transform" if "TransformParameters" in group else "Tranform"
    return _Part(kind, group[f"{prefix}Parameters"], group.get(f"{prefix}FixedParameters", ()))


def _about_centre(
    points: np.ndarray, matrix: np.ndarray, translation: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    centre = fixed[:3]
    return (points - centre) @ matrix.T + centre + translation


def _affine(points: np.ndarray, parameters: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    return _about_centre(points, parameters[:9].reshape(3, 3), parameters[9:], fixed)


def _euler(points: np.ndarray, parameters: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The matrix is Rz Rx Ry or, if the fourth fixed parameter is set, Rz Ry Rx."""
    x, y, z = parameters[:3]
    order, angles = ("ZYX", [z, y, x]) if fixed[3:].any() else ("ZXY", [z, x, y])
    matrix = Rotation.from_euler(order, angles).as_matrix()
    return _about_centre(points, matrix, parameters[3:], fixed)


def _versor(points: np.ndarray, parameters: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """A unit quaternion's vector part, a translation and, for a similarity, a scale."""
    vector = parameters[:3]
    matrix = Rotation.from_quat([*vector, np.sqrt(max(1 - vector @ vector, 0))]).as_matrix()
    scale = parameters[6] if len(parameters) > 6 else 1
    return _about_centre(points, scale * matrix, parameters[3:6], fixed)


def _field(points: np.ndarray, parameters: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """As in ITK, the displacement is interpolated linearly, and is zero beyond the field."""
    shape, origin, spacing = fixed[:3].astype(int), fixed[3:6], fixed[6:9]
    to_index = np.linalg.inv(from_matvec(fixed[9:].reshape(3, 3) * spacing, origin))
    index = apply_affine(to_index, points)
    inside = ((index >= -0.5) & (index < shape - 0.5)).all(1)
    moved = points.copy()
    for axis, component in enumerate(parameters.reshape(3, *shape, order="F")):
        moved[inside, axis] += map_coordinates(component, index[inside].T, order=1, mode="nearest")
    return moved


_MOVES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "AffineTransform": _affine,
    "MatrixOffsetTransformBase": _affine,
    "Rigid3DTransform": _affine,
    "Euler3DTransform": _euler,
    "VersorRigid3DTransform": _versor,
    "Similarity3DTransform": _versor,
    "TranslationTransform": lambda points, parameters, _: points + parameters,
    "DisplacementFieldTransform": _field,
}
