import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift
from scipy.special import softmax

from lfibids.errors import DataError
from lfibids.inference.scan.denoise import denoise
from lfibids.inference.scan.mask import brain_mask
from lfibids.inference.scan.noise_stage import estimate_noise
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


@pytest.mark.parametrize("interpolated", [False, True])
def test_noise_that_a_denoiser_hid_is_restored(interpolated):
    rng, mask = np.random.default_rng(0), np.ones((14, 14, 9), bool)
    fields = gaussian_filter(rng.normal(size=(*mask.shape, 8)), (1, 1, 1, 0), mode="wrap")
    weights = softmax(2 * fields / fields.std(), axis=3)
    raw = add_noise(rng, (weights @ tissue()[1][:8]).astype("f4"), 30, False)
    found = []
    for image in (raw, denoise(raw, mask).reshape(raw.shape)):
        image = shift(image, (0.3 * interpolated, 0, 0, 0), order=1, mode="grid-wrap")
        found.append(estimate_noise(MODEL, DEMO, image[mask], mask, noise_model="gaussian"))
    assert found[0].gain == 1
    before, after = (np.median(noise.voxels["sigma"]) for noise in found)
    assert after / found[1].gain < 0.4 * before
    assert 0.6 * before < after < 1.2 * before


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
