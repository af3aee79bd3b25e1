"""ITK's kinds of transform. The expected points are what SimpleITK 2.6 gives for them."""

import h5py
import numpy as np
import pytest

from lfibids.errors import DataError
from lfibids.io.formats.transforms import count_parameters, warp_points

POINT = np.array([[10.0, 20, 30]])
CENTRE, SHIFT = [3, -4, 5], [1, 2, -3]
VERSOR = [0, 0.14844237555271375, 0.19792316740361837]
EULER = ("Euler3DTransform", [0.2, -0.3, 0.4, *SHIFT], [*CENTRE, 0])
TRANSLATION = ("TranslationTransform", SHIFT, [])


def write(path, *parts):
    with h5py.File(path, "w") as file:
        for number, (kind, parameters, fixed) in enumerate(parts):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"] = [f"{kind}_double_3_3".encode()]
            group["TransformParameters"] = np.array(parameters, float)
            group["TransformFixedParameters"] = np.array(fixed, float)
    return path


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (EULER, [6.5868, 27.8239, 18.4634]),
        ((*EULER[:2], CENTRE), [6.5868, 27.8239, 18.4634]),
        ((*EULER[:2], [*CENTRE, 1]), [5.2023, 28.3081, 18.5288]),
        (("VersorRigid3DTransform", VERSOR + SHIFT, CENTRE), [-5.9195, 20.2635, 28.6976]),
        (("Similarity3DTransform", [*VERSOR, *SHIFT, 1.2], CENTRE), [-6.3033, 23.9162, 34.0371]),
        (TRANSLATION, [9, 18, 27]),
    ],
)
def test_a_transform_alone_moves_a_point_as_itk_does(tmp_path, part, expected):
    assert warp_points(write(tmp_path / "a.h5", part), POINT)[0] == pytest.approx(
        expected, abs=1e-3
    )


def test_the_last_of_many_parts_acts_first(tmp_path):
    """HDF5 lists the part named 10 before the part named 2."""
    parts = [("CompositeTransform", [], []), *[TRANSLATION] * 10, EULER]
    expected = np.array([6.5868, 27.8239, 18.4634]) + 10 * np.array([-1, -2, -3])
    assert warp_points(write(tmp_path / "a.h5", *parts), POINT)[0] == pytest.approx(
        expected, abs=1e-3
    )


def test_a_kind_that_is_not_read_is_named_before_any_fit(tmp_path):
    with pytest.raises(DataError, match="holds a BSplineTransform"):
        count_parameters(write(tmp_path / "a.h5", ("BSplineTransform", [0], [0])))
