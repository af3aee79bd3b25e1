import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import shift

from lfibids.errors import DataError
from lfibids.inference.mask import brain_mask
from lfibids.inference.noise_level import estimate_noise
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.training.protocols import DEMO
from lfibids.training.scoring import simulate
from tests.datasets import MASK, QUICK, files_of, read_map, read_sidecar, read_truth, run

MODEL = get_model("smwatson")
MASK_3D = np.ones((20, 10, 10), bool)
ONE_B0 = Protocol.from_shells([0, 1000, 2000], [1, 32, 32])


def tissue(protocol=DEMO):
    rng = np.random.default_rng(0)
    return rng, rng.permutation(1000 * simulate(rng, MODEL, protocol, 500)["signal"])


@pytest.mark.parametrize("protocol", [DEMO, ONE_B0])
@pytest.mark.parametrize("sigma", [15, 100])
@pytest.mark.parametrize("law", ["gaussian", "rician"])
def test_sigma_and_its_law_are_found(protocol, sigma, law):
    rng, signal = tissue(protocol)
    noise = estimate_noise(MODEL, protocol, add_noise(rng, signal, sigma, law == "rician"), MASK_3D)
    assert noise.model == law
    assert np.median(noise.voxels["sigma"]) == pytest.approx(sigma, rel=0.05)


def test_sigma_follows_a_gradient_across_the_brain():
    rng, signal = tissue()
    sigma = np.repeat(np.linspace(20, 60, 20, dtype=np.float32), 100)
    found = estimate_noise(MODEL, DEMO, add_noise(rng, signal, sigma[:, None], True), MASK_3D)
    assert np.median(np.abs(found.voxels["sigma"] / sigma - 1)) < 0.04


def test_interpolation_lowers_sigma_by_its_known_factor():
    rng, signal = tissue()
    image = add_noise(rng, signal, 50, False).reshape(*MASK_3D.shape, -1)
    halfway = shift(image, (0.5, 0.5, 0, 0), order=1, mode="grid-wrap").reshape(signal.shape)
    found = estimate_noise(MODEL, DEMO, halfway, MASK_3D, noise_model="gaussian")
    assert np.median(found.voxels["sigma"]) == pytest.approx(25, rel=0.04)


def test_drift_at_b0_and_a_corrupted_volume_do_not_pass_for_noise():
    rng, signal = tissue()
    signal[:, :5] *= 1.06
    signal[:, 30] += 400
    found = estimate_noise(MODEL, DEMO, add_noise(rng, signal, 20, False), MASK_3D)
    assert np.median(found.voxels["sigma"]) == pytest.approx(20, rel=0.04)


def test_the_papers_estimator_needs_repeats_and_finds_sigma():
    rng, signal = tissue()
    found = estimate_noise(MODEL, DEMO, add_noise(rng, signal, 40, False), MASK_3D, estimator="b0")
    assert found.voxels["sigma"].mean() == pytest.approx(40, rel=0.02)
    with pytest.raises(DataError, match="two b=0 volumes"):
        estimate_noise(MODEL, ONE_B0, tissue(ONE_B0)[1], MASK_3D, estimator="b0")


def test_a_given_number_or_image_is_used(phantom, tmp_path):
    like = nib.load(phantom / MASK)
    nib.save(nib.Nifti1Image(np.full(like.shape, 44, "f4"), like.affine), tmp_path / "sigma.nii")
    for given, expected in ((41.5, 41.5), (tmp_path / "sigma.nii", 44)):
        assert run(phantom, tmp_path / "out", "--noise-sigma", given, *QUICK) == 0
        assert np.nanmean(read_map(tmp_path / "out", "sigma")) == expected
        assert read_sidecar(tmp_path / "out")["Model"]["Parameters"]["NoiseEstimator"] == "given"


def test_denoising_brings_the_maps_nearer_the_truth_and_keeps_sigma(phantom, clean, tmp_path):
    assert run(phantom, tmp_path, "--denoise", "mppca", *QUICK) == 0
    np.testing.assert_array_equal(read_map(tmp_path, "sigma"), read_map(clean, "sigma"))
    true = np.abs(read_truth(phantom, "dir")[..., :3])
    errors = [
        np.nanmedian(abs(abs(read_map(out, "dir")[..., :3]) - true)) for out in (tmp_path, clean)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_the_computed_mask_is_the_brain_and_a_crop_is_kept_whole(phantom):
    data, true = (
        nib.load(files_of(phantom)[0]).get_fdata(),
        nib.load(phantom / MASK).get_fdata() > 0,
    )
    b0, weighted = data[..., ~DEMO.weighted].mean(3), data[..., DEMO.weighted].mean(3)
    mask = brain_mask(b0, weighted)
    assert mask[true].mean() > 0.99
    assert mask.sum() < 1.25 * true.sum()
    assert brain_mask(b0[5:15, 5:15], weighted[5:15, 5:15]).all()
