"""The stages make the declared arrays, and no others."""

import numpy as np
import pytest
from nipype import Node

from lfibids import interfaces
from lfibids.inference.core.arrays import declared_arrays
from lfibids.physics.models import MODELS, get_model
from tests.datasets import MASK, files_of

CHAIN = [
    "FitHarmonics",
    "EstimateOdf",
    "RefineFibers",
    "Bootstrap",
    "Demix",
    "SamplePosterior",
    "FindHdrs",
]
FIXED = {"fiber": 3, "xyz": 3, "count": 4, "volume": 132, "shell": 2}


@pytest.mark.parametrize("model", MODELS)
def test_each_interface_makes_what_is_declared_for_it(phantom, tmp_path, model):
    declared, sizes, chain = declared_arrays(get_model(model)), dict(FIXED), {}

    def run(name, **inputs):
        node = Node(getattr(interfaces, name)(**inputs), name, base_dir=tmp_path)
        return node.run().outputs.trait_get()

    def check(name, **inputs):
        before = chain.get("voxels", [])
        chain.update(run(name, **chain, **inputs))
        made = interfaces.load_arrays(chain["voxels"][len(before) :])
        assert set(made) == {key for key, own in declared.items() if own.stage == name}
        for key, array in made.items():
            axes = ("voxel", *declared[key].shape)
            expected = [sizes.setdefault(*pair) for pair in zip(axes, array.shape, strict=True)]
            np.testing.assert_equal(array.shape, expected, key)

    dwi, bval, bvec = files_of(phantom)
    check("LoadDwi", dwi=dwi, bval=bval, bvec=bvec, mask=phantom / MASK)
    check("RepairScan", model=model)
    check("EstimateNoise", model=model)
    networks = run("ObtainNetworks", record=chain["record"], model=model)
    for name in CHAIN:
        check(name, **networks, **({"bootstrap": 2} if name == "Bootstrap" else {}))
    assert set(interfaces.load_arrays(chain["voxels"])) == set(declared)
