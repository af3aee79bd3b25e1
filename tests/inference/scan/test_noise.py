import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import binary_erosion, gaussian_filter, rotate, shift
from scipy.special import softmax

from benchmarks.simulators import scans
from benchmarks.simulators.tissue import Scanner
from lfibids.errors import DataError
from lfibids.inference.scan.denoise import denoise
from lfibids.inference.scan.mask import brain_mask
from lfibids.inference.scan.noise_stage import estimate_noise
from lfibids.inference.scan.repair import repair_scan
from lfibids.io.inputs.bids import open_bids
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.training.protocols import DEMO
from lfibids.training.scoring import simulate
from lfibids.training.store import scan_basis
from tests.datasets import MASK, QUICK, copied, files_of, read_map, read_sidecar, read_truth, run

MODEL = get_model("smwatson")
BASIS = scan_basis(MODEL, DEMO)
MASK_3D = np.ones((20, 10, 10), bool)
ONE_B0 = Protocol.from_shells([0, 1000, 2000], [1, 32, 32])


def tissue(protocol=DEMO):
    rng = np.random.default_rng(0)
    # A fixed revision keeps these voxels the same when the default model changes.
    voxels = simulate(rng, get_model("smwatson", revision=2), protocol, 500)
    return rng, rng.permutation(1000 * voxels["signal"])


@pytest.mark.parametrize("protocol", [DEMO, ONE_B0])
@pytest.mark.parametrize("sigma", [15, 100])
@pytest.mark.parametrize("law", ["gaussian", "rician"])
def test_sigma_and_its_law_are_found(protocol, sigma, law):
    rng, signal = tissue(protocol)
    noise = estimate_noise(BASIS, protocol, add_noise(rng, signal, sigma, law == "rician"), MASK_3D)
    assert noise.model == law
    assert np.median(noise.voxels["sigma"]) == pytest.approx(sigma, rel=0.05)


def test_sigma_follows_a_gradient_across_the_brain():
    rng, signal = tissue()
    sigma = np.repeat(np.linspace(20, 60, 20, dtype=np.float32), 100)
    found = estimate_noise(BASIS, DEMO, add_noise(rng, signal, sigma[:, None], True), MASK_3D)
    assert np.median(np.abs(found.voxels["sigma"] / sigma - 1)) < 0.04


def test_interpolation_lowers_sigma_by_its_known_factor():
    rng, signal = tissue()
    image = add_noise(rng, signal, 50, False).reshape(*MASK_3D.shape, -1)
    halfway = shift(image, (0.5, 0.5, 0, 0), order=1, mode="grid-wrap").reshape(signal.shape)
    found = estimate_noise(BASIS, DEMO, halfway, MASK_3D, noise_model="gaussian")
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
        found.append(estimate_noise(BASIS, DEMO, image[mask], mask, noise_model="gaussian"))
    assert found[0].gain == 1
    before, after = (np.median(noise.voxels["sigma"]) for noise in found)
    assert after / found[1].gain < 0.4 * before
    assert 0.6 * before < after < 1.2 * before


def test_resampling_by_nearest_neighbour_does_not_pass_for_denoising():
    rng, shape = np.random.default_rng(0), (20, 20, 14)
    clean = tissue(ONE_B0)[1][:1]
    raw = clean + gaussian_filter(rng.normal(0, 60, (*shape, len(ONE_B0))), (0.6, 0.6, 0, 0))
    image = rotate(rotate(raw, 30, (0, 2), False, order=0), 30, (0, 1), False, order=0)
    image, mask = np.float32(image[4:-4, 4:-4, 3:-3]), np.ones((12, 12, 8), bool)
    basis = scan_basis(MODEL, ONE_B0)
    assert estimate_noise(basis, ONE_B0, image[mask], mask, noise_model="gaussian").gain == 1


def test_drift_at_b0_and_a_corrupted_volume_do_not_pass_for_noise():
    rng, signal = tissue()
    signal[:, :5] *= 1.06
    signal[:, 30] += 400
    found = estimate_noise(BASIS, DEMO, add_noise(rng, signal, 20, False), MASK_3D)
    assert np.median(found.voxels["sigma"]) == pytest.approx(20, rel=0.04)


def test_the_papers_estimator_needs_repeats_and_finds_sigma():
    rng, signal = tissue()
    found = estimate_noise(BASIS, DEMO, add_noise(rng, signal, 40, False), MASK_3D, estimator="b0")
    assert found.voxels["sigma"].mean() == pytest.approx(40, rel=0.02)
    with pytest.raises(DataError, match="two b=0 volumes"):
        estimate_noise(BASIS, ONE_B0, tissue(ONE_B0)[1], MASK_3D, estimator="b0")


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


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    scanner = Scanner(scans.write_table(tmp_path_factory.mktemp("table") / "t", 40, (1000, 2500)))
    protocol = Protocol.from_table(1000 * scanner.b, scanner.g)
    return scans.Head(scanner, (32, 32, 14), seed=5), protocol


@pytest.mark.parametrize("acquisition", scans.ACQUISITIONS)
def test_correlated_noise_and_motion_are_neither_denoising_nor_noise(head, acquisition):
    head, protocol = head
    image, sigma = head.scan(np.random.default_rng(0), 25, acquisition)
    found = estimate_noise(BASIS, protocol, image[head.mask], head.mask)
    assert found.gain == 1
    assert np.median(found.voxels["sigma"] / sigma[head.mask]) == pytest.approx(1, abs=0.15)
    if acquisition == "motion":
        allowed = found.voxels["noise"] * found.voxels["reference"]
        assert np.median(allowed / found.voxels["sigma"]) > 1.1
        assert "σ was lowered" in found.notes[0]


def test_the_user_has_the_last_word_on_denoising(head):
    head, protocol = head
    raw = head.scan(np.random.default_rng(0), 20, "raw").image
    gains = {
        (name, said): estimate_noise(BASIS, protocol, signal, head.mask, denoised=said).gain
        for name, signal in (("raw", raw[head.mask]), ("denoised", denoise(raw, head.mask)))
        for said in ("auto", "yes", "no")
    }
    assert gains["raw", "auto"] == gains["raw", "no"] == gains["denoised", "no"] == 1
    assert gains["denoised", "auto"] == gains["denoised", "yes"] > gains["raw", "yes"] > 1


def test_what_a_dataset_tells_of_denoising_is_used(phantom, tmp_path):
    bids = copied(phantom, tmp_path)
    (bids / "logs").mkdir()
    (bids / "logs/CITATION.md").write_text("MP-PCA denoising was applied with a 5-voxel window.")
    assert [open_bids(x).scans("01", [], {})[0].denoised for x in (phantom, bids)] == [
        "auto",
        "yes",
    ]
    assert open_bids(bids, "raw", validate=False).scans("01", [], {})[0].denoised == "no"
    assert run(bids, tmp_path / "out", *QUICK) == 0
    assert "were denoised, so σ was raised" in read_sidecar(tmp_path / "out")["Warnings"][0]
    assert run(bids, tmp_path / "out", "--denoised", "no", *QUICK) == 0
    assert read_sidecar(tmp_path / "out")["Warnings"] == []


@pytest.mark.parametrize("protocol", [DEMO, ONE_B0, Protocol.from_shells([0, 1000], [1, 32])])
@pytest.mark.parametrize("coils", [1, 8])
def test_voxels_of_noise_are_flagged_and_noisy_tissue_is_not(protocol, coils):
    rng, signal = tissue(protocol)
    signal = add_noise(rng, signal, 60, True)
    signal[:600] = 60 * np.sqrt(rng.chisquare(2 * coils, signal[:600].shape))
    flags = estimate_noise(BASIS, protocol, signal, MASK_3D).voxels["noise_flags"]
    assert (flags[:600] > 0).mean() > 0.95
    assert (flags[:600] == 17).mean() > 0.6
    assert (flags[600:] > 0).mean() < 0.01


def test_raw_real_scans_are_not_denoised_under_any_mask(real_scans):
    sigmas = {}
    for stem in ("philips_one_shell/dwi", "prisma_rescan/first", "prisma_rescan/second"):
        data = nib.load(real_scans / f"{stem}.nii.gz").get_fdata(dtype="f4")
        mask = nib.load((real_scans / stem).with_name("mask.nii.gz")).get_fdata() > 0
        bvals, bvecs = (np.loadtxt(real_scans / f"{stem}.{x}") for x in ("bval", "bvec"))
        protocol, inner = Protocol.from_table(bvals, bvecs.T), binary_erosion(mask, iterations=2)
        whole, eroded = (estimate_noise(BASIS, protocol, data[x], x) for x in (mask, inner))
        assert (whole.gain, eroded.gain, whole.model) == (1, 1, "rician")
        sigmas[stem] = np.nanmedian(eroded.voxels["sigma"])
        assert np.nanmedian(whole.voxels["sigma"][inner[mask]]) == pytest.approx(sigmas[stem], 0.05)
        assert repair_scan(BASIS, protocol, data[mask], mask).notes == []
    assert sigmas["prisma_rescan/first"] == pytest.approx(sigmas["prisma_rescan/second"], 0.3)
