"""Time and memory of the whole command, beside its peers: the tables of docs/performance.md.

Needs the reference data (LFIBIDS_SHARED), MRtrix, the `benchmarks` extra, and an idle machine.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.cases import S0, SHARED, Case, parse_options
from benchmarks.pages import publish
from benchmarks.peers.mrtrix import three_tissue_responses
from lfibids.cli.train import read_protocol
from lfibids.io.formats.images import Grid
from lfibids.io.formats.nifti_writer import NiftiWriter
from lfibids.physics.models import get_model
from lfibids.physics.simulation import add_noise
from lfibids.resources import available_cpus
from lfibids.settings import Selection
from lfibids.training.scoring import simulate

PAGE = "performance.md"
SOURCE = Case.at(SHARED / "data" / "mdt_b1k_b2k")
HCP = [SHARED / "data" / "protocols" / f"hcp_ya.{ending}" for ending in ("bval", "bvec")]
FAST = ("--bootstrap", 0, "--samples", 100)
VOXELS = 100_000


class Cost(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float


def measure(*words: object) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, words)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{words[0]} failed")
    return Cost(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 976_562
    )


def tool(name: str) -> Path:
    return Path(sys.executable).with_name(name)


def tiled(work: Path, voxels: int) -> Case:
    """The real scan, stacked until its mask holds `voxels`, with networks ready in the store."""
    folder = work / "speed" / str(voxels)
    case = Case(folder / "dwi.nii.gz", SOURCE.bval, SOURCE.bvec, folder / "mask.nii.gz")
    if not case.mask.exists():
        folder.mkdir(parents=True, exist_ok=True)
        source, inside = nib.load(SOURCE.dwi), SOURCE.inside()
        copies = -(-voxels // inside.sum())
        mask = np.tile(inside, copies)
        mask[tuple(np.argwhere(mask.T)[voxels:].T[::-1])] = False
        image = np.tile(source.get_fdata(dtype=np.float32), (1, 1, copies, 1))
        nib.save(nib.Nifti1Image(image, source.affine), case.dwi)
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), source.affine), case.mask)
    measure(tool("lfibids-train"), case.bval, case.bvec)
    return case


def ours(case: Case, *options: object) -> Cost:
    output = case.dwi.parent / "out"
    shutil.rmtree(output, ignore_errors=True)
    return measure(*case.command(output, *options))


def _compared(name: str, costs: dict[str, Cost], voxels: int = VOXELS) -> None:
    """A table whose ratios are to the first row."""
    first = next(iter(costs.values())).wall
    rows = [
        [label, f"{cost.wall:.1f}", f"{1000 * cost.cpu / voxels:.2f}", f"{cost.wall / first:.2f}"]
        for label, cost in costs.items()
    ]
    publish(PAGE, name, ["", "wall time (s)", "CPU time a voxel (ms)", "ratio of wall times"], rows)


def defaults(work: Path) -> None:
    case, folder, cores = tiled(work, VOXELS), work / "speed", available_cpus()
    responses = three_tissue_responses(SOURCE, folder)
    table = ("-fslgrad", case.bvec, case.bval)
    tissues = [
        path for response in responses for path in (response, response.with_suffix(".nii.gz"))
    ]
    common = ("-mask", case.mask, "-nthreads", cores, "-force", "-quiet")
    steps = [
        measure("dwi2fod", "msmt_csd", case.dwi, *tissues, *table, *common),
        measure("sh2peaks", tissues[1], folder / "peaks.nii.gz", *common),
    ]
    costs = {
        f"MRtrix `msmt_csd` and `sh2peaks`, {cores} cores": Cost(*np.sum(steps, 0)),
        f"lfibids, {cores} cores": ours(case),
        "lfibids, 1 core": ours(case, "--nprocs", 1),
    }
    _compared("defaults", costs)


def fast(work: Path) -> None:
    case = tiled(work, VOXELS)
    noddi = [sys.executable, "-m", "benchmarks.peers.noddi"]
    files = [case.bval, case.bvec, SOURCE.mask, work / "speed" / "amico"]
    measure(*noddi, SOURCE.dwi, *files)
    files[2] = case.mask
    costs = {
        "AMICO's NODDI": measure(*noddi, case.dwi, *files),
        "lfibids": ours(case, *FAST),
        "lfibids with `--no-report`": ours(case, *FAST, "--no-report"),
    }
    _compared("fast", costs)


def growth(work: Path) -> None:
    costs = {voxels: ours(tiled(work, voxels), *FAST) for voxels in (40_000, 400_000)}
    rows = [[f"{voxels:,}", f"{c.wall:.1f}", f"{c.gigabytes:.2f}"] for voxels, c in costs.items()]
    publish(PAGE, "growth", ["voxels", "wall time (s)", "peak memory (GB)"], rows)


def memory(work: Path) -> None:
    """A scan of HCP's size: simulated voxels in an ellipsoid, with nothing outside it."""
    folder, protocol, shape = (
        work / "speed" / "hcp",
        read_protocol(*HCP, Selection()),
        (145, 174, 145),
    )
    case = Case(folder / "dwi.nii.gz", *HCP, folder / "mask.nii.gz")
    if not case.mask.exists():
        rng, radius = np.random.default_rng(0), ((np.indices(shape).T / shape - 0.5).T ** 2).sum(0)
        mask = radius.ravel().argsort().argsort().reshape(shape) < 800_000
        signal = rng.permutation(simulate(rng, get_model("smwatson"), protocol, 5000)["signal"])
        signal = S0 * add_noise(rng, np.tile(signal, (40, 1)), 0.05, rician=True)
        writer = NiftiWriter(Grid(shape, np.diag([-1.25, 1.25, 1.25, 1])), mask)
        writer.write(case.dwi, signal)
        writer.write(case.mask, np.ones(len(signal), np.uint8))
    measure(tool("lfibids-train"), *HCP)
    shutil.rmtree(folder / "work", ignore_errors=True)
    cost = ours(case, "--bootstrap", 2, "--samples", 100, "--save-odf", "-w", folder / "work")
    size = sum(path.stat().st_size for path in (folder / "work").rglob("*"))
    row = [
        f"{cost.gigabytes:.2f}",
        f"{size / (4 * 800_000 * len(protocol)):.2f}",
        f"{cost.wall:.0f}",
    ]
    publish(
        PAGE, "memory", ["peak memory (GB)", "work folder / masked data", "wall time (s)"], [row]
    )


def start(work: Path) -> None:
    store, bids = work / "speed" / "store", work / "speed" / "cohort"
    for folder in (store, bids):
        shutil.rmtree(folder, ignore_errors=True)
    measure(tool("lfibids-phantom"), bids, "--size", 16, "--slices", 1)
    alone = [
        tool("lfibids"),
        bids,
        work / "speed" / "cohort-out",
        "participant",
        *FAST,
        "--no-report",
    ]
    costs = {"`lfibids --help`": measure(tool("lfibids"), "--help")}
    costs["a tiny scan, alone in its dataset"] = measure(*alone)
    for number in range(2, 5001):
        (own := bids / f"sub-{number:02}" / "dwi").mkdir(parents=True)
        for path in (bids / "sub-01" / "dwi").iterdir():
            (own / path.name.replace("01", f"{number:02}")).symlink_to(path)
    costs["the same among 5,000 subjects"] = measure(*alone, "--participant-label", "01")
    training = measure(tool("lfibids-train"), *HCP, "--model-dir", store)
    costs["training for HCP's 288 volumes"] = training
    publish(PAGE, "start", ["", "wall time (s)"], [[k, f"{c.wall:.2f}"] for k, c in costs.items()])


def main() -> None:
    parts = {part.__name__: part for part in (defaults, fast, growth, memory, start)}
    options = parse_options(__doc__, list(parts))
    for name in options.only:
        parts[name](options.work)


if __name__ == "__main__":
    main()
