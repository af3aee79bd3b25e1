"""The networks that `make networks` trains from nothing, beside the shipped ones.

Each figure is that of the new networks over that of the shipped ones.
"""

from pathlib import Path

import numpy as np

from benchmarks.cases import run_parts
from benchmarks.pages import figures, table_of
from benchmarks.real_scans import SCANS, RealScan
from benchmarks.simulators import data, tissue
from benchmarks.simulators.referee import angles
from benchmarks.tissue import PROTOCOLS, Trial
from lfibids.inference.core.batches import Arrays
from lfibids.inference.scan.noise_stage import estimate_noise
from lfibids.inference.stages import Stages
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import axial_angle
from lfibids.resources import available_cpus
from lfibids.settings import Method
from lfibids.training.archive import load_networks
from lfibids.training.store import starter_path

SHIPPED = starter_path(get_model("smwatson"))
PARAMETERS = ("zin", "awf", "da", "depar", "deperp")
VOXELS = 4000  # of each kind, which leaves a ratio of errors uncertain by about 0.01


def _both_fits(
    work: Path, protocol: Protocol, signal: np.ndarray, mask: np.ndarray
) -> list[Arrays]:
    """The maps of the new networks, and of the shipped ones."""
    fits = []
    for path in (work / "networks" / SHIPPED.name, SHIPPED):
        networks = load_networks(path).networks
        stages = Stages(networks, protocol, True, Method(samples=200, bootstrap=0))
        voxels = estimate_noise(networks.basis, protocol, signal, mask).voxels | {"signal": signal}
        fits.append(stages.maps(stages.run(voxels, threads=available_cpus())))
    return fits


def _scores(truth: Arrays, maps: Arrays) -> np.ndarray:
    """(kind, measure) the share of right counts, and the median errors of the nearest fibers."""
    apart = angles(np.nan_to_num(truth["dir"]), np.nan_to_num(maps["dir"]).reshape(-1, 3, 3))
    means = {x: np.take_along_axis(maps[f"{x}_mean"], apart.argmin(2), 1) for x in PARAMETERS}
    rows = []
    for kind, (count, _) in tissue.KINDS.items():
        voxels = truth["kind"] == kind
        errors = [np.abs(means[x] - truth[x])[voxels, :count] for x in PARAMETERS]
        errors.insert(0, apart.min(2)[voxels, :count])
        rows.append([np.mean(maps["nfibers"][voxels] == count), *map(np.nanmedian, errors)])
    return np.array(rows)


def simulated(work: Path) -> None:
    rows = []
    for trial in (Trial(work, protocol, voxels=VOXELS) for protocol in PROTOCOLS):
        case = trial.case
        fits = _both_fits(work, case.protocol(), case.read(), case.inside())
        ratios = np.divide(*(_scores(trial.truth, maps) for maps in fits))
        rows += [
            [trial.name, kind, *figures(x, 2)] for kind, x in zip(tissue.KINDS, ratios, strict=True)
        ]
    print(table_of(["protocol", "bundles", "count right", "angle", *PARAMETERS], rows))


def _measures(scan: RealScan, maps: Arrays) -> list[float]:
    white, aligned = scan.fa > 0.3, (scan.fa > 0.6) & (maps["nfibers"] > 0)
    to_tensor = axial_angle(maps["dir"][aligned].reshape(-1, 3, 3), scan.axis[aligned, None])
    to_tensor[np.arange(3) >= maps["nfibers"][aligned, None]] = np.nan
    return [
        np.mean(maps["nfibers"][white]),
        np.mean(maps["nfibers"][white] >= 2),
        np.median(np.nanmin(to_tensor, 1)),
        *(np.nanmedian(maps[x][white]) for x in ("misfit", "zstick_mean", "awf_voxel", "da_voxel")),
    ]


def real(work: Path) -> None:
    rows = []
    for scan in (RealScan(folder) for folder in map(data.scan, SCANS) if folder):
        new, shipped = _both_fits(work, scan.protocol, scan.signal, scan.mask)
        ratios = np.divide(_measures(scan, new), _measures(scan, shipped))
        same = np.mean((new["nfibers"] == shipped["nfibers"])[scan.fa > 0.3])
        rows.append([scan.name, *figures([*ratios, same], 2)])
    header = ["mean count", "crossings", "angle to the tensor", "misfit", "zstick", "awf", "da"]
    print(table_of(["scan", *header, "voxels with the same count"], rows))


if __name__ == "__main__":
    run_parts(__doc__, simulated, real)
