"""Real brains, which have no truth, tested against themselves: the tables of docs/real-scans.md.

Needs the reference data (LFIBIDS_SHARED).
"""

from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from dipy.reconst.dti import TensorModel

from benchmarks.cases import PARAMETERS, SHARED, Case, parse_options
from benchmarks.pages import figures, publish
from benchmarks.peers.dipy_models import gtab_of, multi_shell_model
from benchmarks.peers.mrtrix import mrtrix, predict_signal
from lfibids import MultiFiberFit, MultiFiberModel
from lfibids.inference.core.batches import Arrays
from lfibids.physics.matching import match_fibers
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.physics.sphere import axial_angle
from lfibids.training.scoring import score

PAGE = "real-scans.md"
SAMPLES = 200
SCANS = ("mdt_b1k_b2k", "mrtrix_batman_crop")


class RealScan:
    """A scan with its voxels classed by DIPY's tensor fit of the lowest shell."""

    def __init__(self, name: str) -> None:
        self.name, self.case = f"`{name}`", Case.at(SHARED / "data" / name)
        self.protocol, self.signal, self.mask = (
            self.case.protocol(),
            self.case.read(),
            self.case.inside(),
        )
        low = self.protocol.shell <= 1
        fit = TensorModel(gtab_of(self.protocol, low)).fit(self.signal[:, low])
        self.fa, md, self.axis = fit.fa, 1000 * fit.md, fit.evecs[..., 0]
        self.tissues = {
            "FA > 0.7": self.fa > 0.7,
            "FA 0.3–0.6": (self.fa > 0.3) & (self.fa < 0.6),
            "grey matter": (self.fa < 0.15) & (md < 1),
            "CSF": md > 2.2,
        }

    def table(self, volumes: np.ndarray) -> SimpleNamespace:
        protocol = self.protocol
        return SimpleNamespace(bvals=1000 * protocol.bvals[volumes], bvecs=protocol.bvecs[volumes])

    def fit(self, volumes: np.ndarray, signal: np.ndarray | None = None) -> MultiFiberFit:
        data = np.zeros((*self.mask.shape, len(volumes)), np.float32)
        data[self.mask] = (self.signal if signal is None else signal)[:, volumes]
        return MultiFiberModel(self.table(volumes), bootstrap=0, samples=SAMPLES).fit(
            data, mask=self.mask
        )

    def dealt(self, hands: int) -> list[np.ndarray]:
        """Equal sets of volumes, each shell dealt out in turn. Leftover volumes are in none."""
        shells = [np.flatnonzero(self.protocol.shell == s) for s in np.unique(self.protocol.shell)]
        even = [own[: len(own) // hands * hands] for own in shells]
        return [np.concatenate([own[hand::hands] for own in even]) for hand in range(hands)]


def tissues(scans: list[RealScan], work: Path) -> None:
    rows = []
    for scan in scans:
        maps = scan.case.fit(work / "real" / scan.case.dwi.parent.name)
        for name, own in scan.tissues.items():
            values = [np.nanmedian(maps["da_mean"][own]) if name.startswith("FA") else np.nan]
            values += [np.mean(maps["nfibers"][own] == 0), np.mean(maps["nfibers"][own] >= 2)]
            values += [np.nanmedian(maps[key][own]) for key in ("fw_mean", "misfit")]
            rows.append(
                [
                    scan.name,
                    name,
                    own.sum(),
                    *figures([*values, np.mean(maps["flags"][own] >= 4)], 2),
                ]
            )
    header = ["median da", "no fiber", "two or more", "median fw", "median misfit", "poor fit"]
    publish(PAGE, "tissues", ["scan", "tissue", "voxels", *header], rows)


def tensors(scans: list[RealScan], work: Path) -> None:
    rows, methods = [], (("smwatson", "residual"), ("smdelta", "residual"), ("smdelta", "b0"))
    for scan, (model, estimator) in product(scans, methods):
        options = ("--noise-estimator", estimator, "--samples", SAMPLES, "--no-report")
        maps = scan.case.fit(work / "real" / scan.case.dwi.parent.name, *options, model=model)
        own = (scan.fa > 0.6) & (maps["nfibers"] > 0)
        angles = axial_angle(maps["dir"][own].reshape(-1, 3, 3), scan.axis[own, None])
        medians = np.degrees(np.median(np.nanmin(angles, 1))), np.median(maps["dr"][own, 0])
        rows.append([scan.name, f"`{model}`", f"`{estimator}`", own.sum(), *figures(medians, 2)])
    header = ["voxels", "nearest fiber to the tensor (°)", "first fiber's detection rate"]
    publish(PAGE, "tensors", ["scan", "model", "noise estimator", *header], rows)


def prediction(scans: list[RealScan], work: Path) -> None:
    rng, rows = np.random.default_rng(0), []
    for scan in scans:
        held = scan.dealt(5)[2]
        held = held[scan.protocol.weighted[held]]
        used = np.setdiff1d(np.arange(len(scan.protocol)), held)
        fit = scan.fit(used)
        ours, s0, sigma = (
            x[scan.mask] for x in (fit.predict(scan.table(held)), fit["s0"], fit["sigma"])
        )
        ours_as_magnitude = np.hypot(ours, sigma[:, None]) if fit.noise_model == "rician" else ours

        whole = scan.protocol
        part = Protocol(whole.bvals[used], whole.bvecs[used], whole.shell[used])
        classes = [scan.tissues[name] for name in ("FA > 0.7", "grey matter", "CSF")]
        # Noise at the mask's edge has a high FA too, and would spoil the response.
        classes[0] = classes[0] & (s0 > 0.6 * np.nanmedian(s0[classes[0]]))
        model = multi_shell_model(part, scan.signal[:, used], *classes)
        folder = work / "real" / "prediction"
        case = Case.write(folder, part, scan.signal[:, used], scan.mask)
        by_mrtrix = predict_signal(case, whole, folder)[:, held]
        for name, own in scan.tissues.items():
            voxels = rng.permutation(np.flatnonzero(own & np.isfinite(s0)))[:120]
            coefficients = np.array(
                [f.all_shm_coeff for f in model.fit(scan.signal[voxels][:, used]).fit_array]
            )
            predictions = (
                ours_as_magnitude[voxels],
                model.predict(coefficients, gtab=gtab_of(whole))[:, held],
                by_mrtrix[voxels],
            )
            errors = [
                np.sqrt(((p - scan.signal[voxels][:, held]) ** 2).mean(1)) for p in predictions
            ]
            values = [np.nanmedian(x / s0[voxels]) for x in (*errors, sigma[voxels])]
            rows.append([scan.name, name, *figures(values, 4)])
    header = ["lfibids", "DIPY multi-shell CSD", "MRtrix `msmt_csd`", "σ"]
    publish(PAGE, "prediction", ["scan", "tissue", *header], rows)


def halves(scans: list[RealScan], work: Path) -> None:
    names, rows = ("da", "depar", "deperp", "zin", "zex", "odi"), []
    for scan in scans:
        everything = np.arange(len(scan.protocol))
        fit = scan.fit(everything)
        clean, sigma = (
            np.nan_to_num(x[scan.mask]) for x in (fit.predict(scan.table(everything)), fit["sigma"])
        )
        replica = add_noise(
            np.random.default_rng(0), clean, sigma[:, None], fit.noise_model == "rician"
        )
        for label, signal in (("real", None), ("replica", replica)):
            fits = [scan.fit(volumes, signal) for volumes in scan.dealt(2)]
            agree, z = _standard_differences(scan, fits, names)
            cells = [f"{np.sqrt(np.mean(x**2)):.2f} ({np.mean(abs(x) < 1.96):.3f})" for x in z]
            rows.append([scan.name, label, f"{agree:.2f}", *cells])
    publish(PAGE, "halves", ["scan", "data", "same count", *names], rows)


def _standard_differences(
    scan: RealScan, fits: list[MultiFiberFit], names: tuple[str, ...]
) -> tuple[float, list[np.ndarray]]:
    """In white matter: how often counts agree, and there each mean's difference over its sd."""
    white = np.zeros(scan.mask.shape, bool)
    white[scan.mask] = scan.fa > 0.3
    counts = [fit["nfibers"][white] for fit in fits]
    samples = [{name: x[white] for name, x in fit.samples().items()} for fit in fits]
    z: list[list[np.ndarray]] = [[] for _ in names]
    for n in (1, 2, 3):
        own = np.flatnonzero((counts[0] == n) & (counts[1] == n))
        order = match_fibers(*(fit["dir"][white][own].reshape(-1, 3, 3)[:, :n] for fit in fits))
        for collected, name in zip(z, names, strict=True):
            first, second = samples[0][name][own, :n], samples[1][name][own[:, None], order]
            difference = first.mean(2) - second.mean(2)
            collected.append((difference / np.sqrt(first.var(2) + second.var(2))).ravel())
    return float(np.mean(counts[0] == counts[1])), [np.concatenate(parts) for parts in z]


def denoised(scans: list[RealScan], work: Path) -> None:
    """One posterior sample of each voxel is the truth of a new scan, which MRtrix denoises."""
    rng, rows, folder = np.random.default_rng(0), [], work / "real" / "denoised"
    for scan in scans:
        truth, white = _sampled_truth(scan, rng), scan.fa > 0.3
        sigma = float(np.median(truth["s0"][white])) / 20
        image = np.zeros((*scan.mask.shape, len(scan.protocol)), np.float32)
        image[scan.mask] = truth["signal"]
        image = add_noise(rng, image, sigma, rician=True)
        everywhere = np.ones_like(scan.mask)
        case = Case.write(folder, scan.protocol, image[everywhere], everywhere)
        patch = "5,5,5" if scan.mask.shape[2] > 5 else "11,11,1"
        mrtrix("dwidenoise", case.dwi, folder / "denoised.nii", "-extent", patch)
        smooth = case.read(folder / "denoised.nii").reshape(image.shape)
        model = MultiFiberModel(scan.table(np.arange(image.shape[3])), bootstrap=0)
        for label, data, given in (
            ("raw", image, None),
            ("denoised", smooth, None),
            ("denoised, σ given", smooth, sigma),
        ):
            fit = model.fit(data, mask=scan.mask, sigma=given)
            maps = {name: values[scan.mask] for name, values in fit.items()}
            scores = [score(truth, maps, n) for n in (1, 2)]
            values = [np.nanmedian(maps[key][white]) for key in ("sigma", "misfit")]
            held = [np.mean([s.coverage[p] for p in PARAMETERS]) for s in scores]
            values = [values[0] / sigma, values[1], *(s.pcp for s in scores), *held]
            rows.append([scan.name, label, *figures(values, 2)])
    header = [f"{measure}, {n}" for measure in ("PCP", "mean coverage") for n in (1, 2)]
    publish(PAGE, "denoised", ["anatomy", "data", "σ / true σ", "misfit", *header], rows)


def _sampled_truth(scan: RealScan, rng: np.random.Generator) -> Arrays:
    everything = np.arange(len(scan.protocol))
    fit = scan.fit(everything)
    truth = {name: fit[name][scan.mask] for name in ("nfibers", "dir", "s0")}
    rows, picks = np.arange(len(scan.signal)), rng.integers(SAMPLES, size=len(scan.signal))
    drawn = {name: x[scan.mask][rows, ..., picks] for name, x in fit.samples().items()}
    signal = np.nan_to_num(fit.predict(scan.table(everything))[scan.mask])
    own = truth["nfibers"] > 0
    parameters = {name: np.nan_to_num(x[own]) for name, x in drawn.items()}
    axes = np.nan_to_num(truth["dir"][own]).reshape(-1, 3, 3)
    relative = get_model("smwatson").signal(scan.protocol, parameters, axes)
    signal[own] = truth["s0"][own, None] * relative
    return truth | drawn | {"signal": signal}


def main() -> None:
    parts = {part.__name__: part for part in (tissues, tensors, prediction, halves, denoised)}
    options = parse_options(__doc__, list(parts))
    scans = [RealScan(name) for name in SCANS]
    for name in options.only:
        parts[name](scans, options.work)


if __name__ == "__main__":
    main()
