"""smwatson on real protocols, under an independent simulator: the tables of docs/protocols.md.

Needs the reference data (LFIBIDS_SHARED): its gradient tables and its referee.py.
"""

import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import reference
from benchmarks.cases import PARAMETERS, S0, SHARED, Case, kept, parse_options
from benchmarks.pages import figures, publish
from benchmarks.peers.mrtrix import msmt_csd
from lfibids.inference.core.batches import Arrays, join
from lfibids.physics.models import get_model
from lfibids.physics.simulation import add_noise
from lfibids.physics.sphere import unit
from lfibids.training.protocols import DEMO
from lfibids.training.scoring import Score, as_truth, prior_hdr_sizes, score

PAGE = "protocols.md"
MODEL = get_model("smwatson")
TABLES = SHARED / "data" / "protocols"
MAIN = ("paper", "hcp_ya", "abcd", "hbn", "onharmony_prisma")
OTHERS = ("hcp_7t", "hcp_lifespan", "dhcp", "csdsi_qsiprep_output", "onharmony_ge")
LAWS = ("gaussian", "rician")
SNRS = (10, 20, 50)
COUNTS = (1, 2, 3)
OPTIONS = ("--bootstrap", 0, "--no-report")


class Trial:
    """One of the referee's cases. The command is told neither σ nor the noise model."""

    def __init__(self, work: Path, table: str | Path, law: str, snr: int) -> None:
        self.folder = work / "protocols" / f"{Path(table).name}-{law}-{snr}"
        if not (self.folder / "truth.npz").exists():
            options = ["--model", MODEL.name, "--protocol", table, "--noise", law]
            options += ["--sigma", 1 / snr]
            command = [sys.executable, SHARED / "referee.py", "make", self.folder, *options]
            subprocess.run(list(map(str, command)), check=True)
        stem = self.folder / "bids" / "sub-01" / "dwi" / "sub-01_desc"
        endings = (
            "preproc_dwi.nii.gz",
            "preproc_dwi.bval",
            "preproc_dwi.bvec",
            "brain_mask.nii.gz",
        )
        self.case = Case(*(Path(f"{stem}-{ending}") for ending in endings))
        raw = np.load(self.folder / "truth.npz")
        self.truth = dict(zip(PARAMETERS, np.moveaxis(raw["params"], 2, 0), strict=True))
        self.truth |= {"odi": raw["odi"], "fw": raw["fw"], "nfibers": raw["n"]}
        self.truth |= {"dir": raw["dir"].reshape(-1, 9), "awf": self.truth["zin"].copy()}
        self.truth["awf"] /= self.truth["zin"] + self.truth["zex"]

    def maps(self, *options: object, name: str = "ours") -> Arrays:
        return kept(
            self.folder / f"{name}.npz",
            lambda: self.case.fit(self.folder / name, *OPTIONS, *options),
        )

    def scores(self, maps: Arrays) -> list[Score]:
        return [score(self.truth, maps, n) for n in COUNTS]


def _span(scores: list[Score]) -> str:
    held = [s.coverage[p] for s in scores for p in PARAMETERS]
    return "–".join(figures((min(held), max(held))))


def coverage(work: Path) -> None:
    columns, rows = list(product(LAWS, SNRS)), []
    for table in MAIN:
        trials = [Trial(work, table, law, snr) for law, snr in columns]
        rows.append([f"`{table}`", *(_span(trial.scores(trial.maps())) for trial in trials)])
    header = [f"{law.capitalize()}, SNR {snr}" for law, snr in columns]
    publish(PAGE, "coverage", ["protocol", *header], rows)


def mrtrix(work: Path) -> None:
    rows = []
    for table, law, snr in product(MAIN, LAWS, SNRS):
        trial = Trial(work, table, law, snr)
        theirs = kept(
            trial.folder / "mrtrix.npz",
            lambda t=trial: msmt_csd(t.case, t.truth, t.folder / "mrtrix", free_water=True),
        )
        pairs = list(zip(trial.scores(trial.maps()), trial.scores(theirs), strict=True))
        row = [f"{a.pcp:.2f} ({b.pcp:.2f})" for a, b in pairs]
        row += [f"{a.angle:.1f} ({b.angle:.1f})" for a, b in pairs]
        rows.append([f"`{table}`", f"{law.capitalize()}, {snr}", *row])
    header = [f"{measure}, {n}" for measure in ("PCP", "AE (°)") for n in COUNTS]
    publish(PAGE, "mrtrix", ["protocol", "noise, SNR", *header], rows)


def mcmc(work: Path) -> None:
    trial = Trial(work, "paper", "gaussian", 20)
    rows = reference.beside_mcmc(MODEL, trial.case, trial.truth, trial.maps(), 1 / 20, trial.folder)
    publish(PAGE, "mcmc", reference.HEADER, list(rows))


def determined(work: Path) -> None:
    names, rows = list(MODEL.quantities), []
    priors = [prior_hdr_sizes(MODEL, n, 0.95) for n in (1, 2)]
    for table in MAIN + OTHERS:
        trial = Trial(work, table, "rician", 20)
        scores = trial.scores(trial.maps())
        shares = [
            " / ".join(
                figures((s.size[p] / prior[p] for s, prior in zip(scores, priors, strict=False)), 2)
            )
            for p in names
        ]
        rows.append([f"`{table}`", _span(scores), *shares])
    publish(PAGE, "determined", ["protocol", "coverage", *names], rows)


def sharing(work: Path) -> None:
    """A subject whose vectors each moved by some 3°, with b-values 2% high and jittered."""
    rng, source, stem = np.random.default_rng(0), TABLES / "onharmony_prisma", work / "moved"
    bvals, bvecs = np.loadtxt(f"{source}.bval"), np.loadtxt(f"{source}.bvec").T
    np.savetxt(f"{stem}.bval", bvals[None] * rng.normal(1.02, 0.005, len(bvals)), fmt="%.0f")
    np.savetxt(f"{stem}.bvec", unit(bvecs + rng.normal(0, 0.04, bvecs.shape)).T, fmt="%.6f")
    Trial(work, source.name, "rician", 20).maps()  # trains for the study's first subject
    trial, rows = Trial(work, stem, "rician", 20), []
    for name, options in (("shared", ()), ("own", ("--model-dir", work / "own-networks"))):
        scores = trial.scores(trial.maps(*options, name=name))
        cells = [
            " / ".join(figures(map(measure, scores), digits))
            for measure, digits in (
                (lambda s: s.pcp, 3),
                (lambda s: s.angle, 2),
                (lambda s: s.error["da"], 3),
                (lambda s: s.error["zin"], 4),
            )
        ]
        rows.append([name, *cells, _span(scores)])
    publish(
        PAGE, "sharing", ["networks", "PCP", "AE (°)", "da error", "zin error", "coverage"], rows
    )


def misspecification(work: Path) -> None:
    """The supplement's experiment: one Watson-dispersed fiber, at the paper's noise level."""
    rng, parallel, kappas, size = np.random.default_rng(0), get_model("smdelta"), (30, 20, 10), 3000
    parts = []
    for kappa in kappas:
        voxels = parallel.simulate(rng, DEMO, 1, size)
        extra = {"odi": np.full((size, 1), 2 / np.pi * np.arctan(1 / kappa)), "fw": np.zeros(size)}
        signal = MODEL.signal(DEMO, voxels.parameters | extra, voxels.directions)
        parts.append(as_truth(parallel, 1, voxels._replace(signal=signal)))
    signal = S0 * add_noise(rng, join(parts)["signal"], 0.062, rician=False)
    case, rows = Case.write(work / "dispersed", DEMO, signal), []
    for model in ("smdelta", "smwatson"):
        noise = ("--noise-sigma", 62, "--noise-model", "gaussian")
        maps = case.fit(work / "dispersed" / model, *OPTIONS, *noise, model=model)
        for i, (kappa, truth) in enumerate(zip(kappas, parts, strict=True)):
            own = {name: values[i * size : (i + 1) * size] for name, values in maps.items()}
            result = score(truth, own, 1)
            bias = (own["da_mean"] - truth["da"])[own["nfibers"] == 1, 0].mean()
            cells = [f"{result.error[p]:.3f} ({result.coverage[p]:.2f})" for p in PARAMETERS[:4]]
            rows.append([f"`{model}`", kappa, f"{result.pcp:.2f}", f"{bias:+.2f}", *cells])
    publish(PAGE, "misspecification", ["model", "κ", "PCP", "da bias", *PARAMETERS[:4]], rows)


def main() -> None:
    parts = (coverage, mrtrix, mcmc, determined, sharing, misspecification)
    options = parse_options(__doc__, [part.__name__ for part in parts])
    for part in parts:
        if part.__name__ in options.only:
            part(options.work)


if __name__ == "__main__":
    main()
