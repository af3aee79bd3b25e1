"""The group level on real signal, and its cost for a large cohort: tables of docs/groups.md."""

import shutil
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import groups
from benchmarks.cases import Case, run_parts
from benchmarks.pages import publish
from benchmarks.simulators import data, tissue
from benchmarks.speed import measure, tool
from lfibids.inference.scan.noise_stage import estimate_noise
from lfibids.inference.scan.repair import repair_scan
from lfibids.physics.sphere import axial_angle, unit
from lfibids.tracts.geometry import align
from lfibids.tracts.tracking import track, white_matter
from lfibids.training.store import scan_basis

POOL = 30
CHANGES = {"none": {}, "awf −0.08": {"awf": -0.08}, "da −0.3": {"da": -0.3}}


def _bundles(lines: list[np.ndarray]) -> dict[str, np.ndarray]:
    """A runs upwards, as the crop's projection fibers do. B is the largest set that crosses it."""
    lines = [line for line in lines if np.linalg.norm(line[-1] - line[0]) > 20]
    chords = unit(np.array([line[-1] - line[0] for line in lines]))
    middles = np.array([line.mean(0) for line in lines])
    alike = (np.abs(chords @ chords.T) > 0.95) & (
        np.linalg.norm(middles - middles[:, None], axis=2) < 7
    )
    first = (alike.sum(1) * (np.abs(chords[:, 2]) > 0.85)).argmax()
    near = np.array(
        [np.linalg.norm(line[:, None] - lines[first], axis=2).min() < 4 for line in lines]
    )
    second = (alike.sum(1) * near * (np.abs(chords @ chords[first]) < 0.5)).argmax()
    members = (np.flatnonzero(alike[seed]) for seed in (first, second))
    return {
        name: align([lines[i] for i in own[:: 1 + len(own) // 12]])
        for name, own in zip("AB", members, strict=True)
    }


def real_signal(work: Path) -> None:
    """Everyone is the real scan with new noise and their own small changes to all fibers. The
    changes come from the independent simulator's kernel, at the fitted directions and weights."""
    if not (folder := data.scan("mrtrix_batman_crop")):
        return
    case = Case.at(folder)
    protocol, mask, affine = case.protocol(), case.inside(), nib.load(case.dwi).affine
    signal = repair_scan(scan_basis(groups.MODEL, protocol), protocol, case.read(), mask).signal
    stages = groups.stages_for(protocol)
    maps = stages.maps(
        stages.run(
            estimate_noise(scan_basis(groups.MODEL, protocol), protocol, signal, mask).voxels
            | {"signal": signal}
        )
    )
    curves = _bundles(track(maps, white_matter(maps), mask, affine))

    # This table's vectors have x reversed, and so have the axes that go with it.
    scanner = tissue.Scanner(
        Case.write(work / "groups" / "table", protocol, signal[:1]).bval.with_suffix("")
    )
    voxel, fiber = np.nonzero(np.isfinite(maps["zin_mean"]))
    axes, fans = (
        maps[name].reshape(-1, 3, 3)[voxel, fiber] * [-1, 1, 1] for name in ("dir", "fandir")
    )
    weight = (maps["zin_mean"] + maps["zex_mean"])[voxel, fiber] * maps["s0"][voxel]
    places, nodes = (
        nib.affines.apply_affine(affine, np.argwhere(mask))[voxel],
        curves["A"].reshape(-1, 3),
    )
    distance = np.linalg.norm(places[:, None] - nodes, axis=2)
    tangents = unit(np.gradient(curves["A"], axis=1)).reshape(-1, 3)[distance.argmin(1)]
    in_a = (distance.min(1) < 5) & (axial_angle(axes * [-1, 1, 1], tangents) < np.radians(35))

    def modelled(p: dict[str, np.ndarray]) -> np.ndarray:
        total = np.zeros_like(signal)
        np.add.at(
            total,
            voxel,
            weight[:, None] * scanner.bundle(scanner.kernel(p), axes, fans, p["narrow"], p["wide"]),
        )
        return total

    usual = {name: np.full(len(voxel), float(x[0])) for name, x in tissue.TYPICAL.items()}
    clean, sigma = signal - modelled(usual), np.nanmedian(maps["s0"][voxel]) / 30

    def make(changes: dict[str, float], number: int) -> groups.Person:
        rng = np.random.default_rng(number)
        own = {
            name: np.where(in_a, *values) for name, values in tissue.typical(rng, 2, 0.22).items()
        }
        own |= {name: own[name] + amount * in_a for name, amount in changes.items()}
        noise = sigma * rng.normal(size=(2, *signal.shape))
        noisy = np.float32(np.hypot(clean + modelled(own) + noise[0], noise[1]))
        return groups.measure(stages, noisy, mask, affine, curves)

    pools = {
        label: groups.pooled(
            work / "groups" / f"real-{seed}.pickle",
            POOL,
            partial(make, x),
        )
        for seed, (label, x) in enumerate(CHANGES.items())
    }
    rng, rows = np.random.default_rng(0), []
    for label, changes in CHANGES.items():
        studies = [
            groups.our_test(groups.draw(rng, pools[label], pools["none"]), seed)
            for seed in range(50)
        ]
        rows.append([label, *groups.summarise(studies, changes)])
    publish(groups.PAGE, "real-signal", groups.HEADER, rows)


def cohort_size(work: Path) -> None:
    """A few fitted subjects, linked many times over, each with twenty bundles."""
    shutil.rmtree(folder := work / "groups" / "cohort", ignore_errors=True)
    tissue.main(["study", str(folder), "--subjects", "8"])
    options = ("--bootstrap", 0, "--samples", 40, "--no-report", "--tracts", folder / "tracts")
    measure(tool("lfibids"), folder / "bids", folder / "out", "participant", *options)
    sources, rows = sorted((folder / "out").glob("sub-*")), []
    for size in (100, 1000):
        out, lines = folder / f"out-{size}", ["participant_id\tgroup\tage"]
        for number in range(size):
            source, label = sources[number % len(sources)], f"sub-{number}"
            (own := out / label / "dwi").mkdir(parents=True)
            for path in (source / "dwi").iterdir():
                name = path.name.replace(source.name, label)
                if name.endswith("summary.json"):
                    (own / name).symlink_to(path)
                for copy in range(10) if name.endswith(("profile.tsv", "features.npz")) else ():
                    (own / name.replace("bundle-", f"bundle-{copy}")).symlink_to(path)
            lines.append(f"{label}\t{'ab'[number // len(sources) % 2]}\t{number % 47}")
        (out / "people.tsv").write_text("\n".join(lines))
        question = (
            "--contrast",
            "group",
            "a",
            "b",
            "--covariates",
            "age",
            "--participants",
            out / "people.tsv",
        )
        cost = measure(tool("lfibids"), folder / "bids", out, "group", *question)
        rows.append([f"{size:,}", f"{cost.wall:.0f}", f"{cost.gigabytes:.2f}"])
        shutil.rmtree(out)
    publish(groups.PAGE, "size", ["subjects", "wall time (s)", "peak memory (GB)"], rows)


if __name__ == "__main__":
    run_parts(__doc__, real_signal, cohort_size)
