import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from lfibids.cli.train import read_protocol
from lfibids.errors import DataError
from lfibids.io.inputs.priors import read_prior
from lfibids.physics.models import get_model
from lfibids.physics.prior import Prior
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import hemisphere, unit
from lfibids.settings import Selection
from lfibids.training.protocols import DEMO, Signature
from tests.datasets import ROOT


@given(
    st.lists(st.integers(3, 40), min_size=8, max_size=12),
    st.sampled_from([0, 5, 60]),
    st.integers(0, 999),
)
def test_shells_are_found_through_jitter(sizes, b0, seed):
    rng = np.random.default_rng(seed)
    shell = rng.permutation(np.repeat(np.arange(len(sizes) + 1), [2, *sizes]))
    bvals = np.where(shell, 300 * shell + rng.uniform(-25, 25, len(shell)), b0)
    found = Protocol.from_table(bvals, rng.normal(size=(len(shell), 3)))
    np.testing.assert_array_equal(found.shell, shell)


@pytest.mark.parametrize(
    ("bvals", "bvecs", "reason"),
    [
        (np.linspace(0, 3000, 100), hemisphere(100), "do not form shells"),
        (np.arange(100) * 100, hemisphere(100), "can serve as shells"),
        (np.full(100, 1000), hemisphere(100), "--b0-threshold"),
        (np.r_[0, [1000] * 6], hemisphere(7), "fewer than 24"),
        (np.r_[0, [1000] * 59], np.tile(np.eye(3), (20, 1)), "do not span the sphere"),
    ],
)
def test_a_table_that_cannot_be_fitted_is_refused_with_the_reason(bvals, bvecs, reason):
    with pytest.raises(DataError, match=reason):
        Protocol.from_table(bvals, bvecs)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("abcd", [7, 6, 15, 15, 60]),
        ("hcp_7t", [15, 64, 64]),
        ("onharmony_prisma", [5, 50, 50]),
        ("csdsi_qsiprep_output", [9, 3, 7, 6, 4, 9, 8, 7, 2, 5, 9, 4, 3, 2, 2, 3, 6, 15]),
    ],
)
def test_real_tables(real_scans, name, sizes):
    files = (real_scans / "protocols" / f"{name}.{ending}" for ending in ("bval", "bvec"))
    assert read_protocol(*files, Selection()).shell_sizes.tolist() == sizes


@given(st.integers(0, 999))
def test_a_study_shares_its_networks_through_motion_and_jitter(seed):
    rng = np.random.default_rng(seed)
    moved = (
        unit(DEMO.bvecs + rng.normal(0, 0.03, DEMO.bvecs.shape))
        @ Rotation.random(rng=rng).as_matrix()
    )
    bvals = 1000 * DEMO.bvals * rng.uniform(0.98, 1.02) + rng.uniform(0, 10, len(DEMO))
    order = rng.permutation(len(DEMO))
    assert Signature.of(DEMO).covers(Signature.of(Protocol.from_table(bvals[order], moved[order])))


@pytest.mark.parametrize(
    "other",
    [
        Protocol.from_shells([0, 1000, 2800], [12, 60, 60]),
        Protocol.from_shells([60, 1000, 3000], [12, 60, 60]),
        Protocol.from_shells([0, 1000, 3000], [1, 60, 60]),
        Protocol.from_shells([0, 1000, 3000], [12, 30, 60]),
        Protocol.from_shells([0, 1000, 2000, 3000], [12, 60, 60, 60]),
        Protocol(DEMO.bvals, unit(DEMO.bvecs * [1, 1, 0.4]), DEMO.shell),
    ],
)
def test_another_protocol_is_told_apart(other):
    assert not Signature.of(DEMO).covers(Signature.of(other))


@pytest.mark.parametrize("path", sorted((ROOT / "workflows" / "priors").glob("*.toml")), ids=str)
def test_the_example_priors_are_filled_by_their_draws(path):
    model = get_model("smwatson", read_prior(path))
    assert model.prior != Prior()
    drawn = model.draw_parameters(np.random.default_rng(0), 1, 5000)
    for name in ("da", "depar", "odi"):
        np.testing.assert_allclose(
            [drawn[name][:, 0].min(), drawn[name][:, 0].max()],
            getattr(model.prior, name),
            atol=0.01,
        )
    three = model.draw_parameters(np.random.default_rng(0), 3, 5000)
    assert three["awf"][:, :3].max() <= model.prior.awf[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("da = [3, 1]", "a lower and then a higher"),
        ("da = [0.0002, 0.003]", "µm²/ms"),
        ("da = [nan, 3]", "a lower and then a higher"),
        ("da = 2", "two numbers"),
        ("Da = [1, 2]", "unknown setting 'Da'"),
        ("free_water_diffusivity = true", "one number"),
        ("da = [0,2; 3]", "not valid TOML"),
        ("", "sets nothing"),
    ],
)
def test_a_bad_prior_is_refused_by_name(tmp_path, text, cause):
    (path := tmp_path / "prior.toml").write_text(text)
    with pytest.raises(DataError, match=cause) as caught:
        read_prior(path)
    assert str(path) in str(caught.value)
