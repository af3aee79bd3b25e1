"""Diseased and immature bundles, alone and in crossings, beside MRtrix and revision 2.

The results go to docs/validation/tissue.md.
"""

from pathlib import Path

import numpy as np

from benchmarks.cases import Case, run_parts
from benchmarks.pages import figures, publish
from benchmarks.peers.mrtrix import counted, deconvolved_peaks, tissue_responses
from benchmarks.simulators import tissue
from benchmarks.simulators.referee import S0, angles, unit
from benchmarks.tissue import HELD_OUT_PROTOCOL, HELD_OUT_SNR, OPTIONS, PAGE, PROTOCOLS, Trial
from lfibids.inference.core.batches import Arrays, join

KERNEL = ("awf", "da", "depar", "deperp")
# The default model's prior was shaped with these in view,
SEEN = {
    "healthy": (0.55, 2.2, 1.7, 0.55),
    "stroke": (0.65, 0.7, 0.9, 0.3),
    "demyelinated": (0.25, 2.0, 1.9, 1.0),
    "edema": (0.2, 2.2, 2.3, 1.6),
    "newborn": (0.2, 2.3, 1.8, 1.2),
}
# and not with these.
UNSEEN = {
    "milder stroke": (0.6, 1.2, 1.2, 0.4),
    "plaque": (0.15, 1.7, 2.1, 1.2),
    "infant": (0.35, 2.2, 1.8, 0.85),
    "preterm": (0.12, 2.4, 2.0, 1.4),
}
VOXELS = 2000  # of each kind, which leaves a share uncertain by about 0.01
# For each kind of voxel, which of its bundles have the kernel. The others are healthy.
_KINDS = {"one": (True,), "two": (True, True), "mixed": (True, False)}


def _simulate(
    scanner: tissue.Scanner, kernel: tuple[float, ...], snr: float, spread: float
) -> Arrays:
    """Every kind's signal and truth. Each kernel gets the same axes, fans and noise.

    With a `spread`, the bundles' shares and parameters vary by about that part of their values.
    """
    rng, parts = np.random.default_rng(0), []
    for kind, has_kernel in _KINDS.items():
        signal = np.zeros((VOXELS, len(scanner.b)))
        truth = {name: np.full((VOXELS, 2), np.nan) for name in ("zin", "awf")}
        truth["dir"] = np.zeros((VOXELS, 2, 3))
        shares = np.exp(3 * spread * rng.normal(size=(len(has_kernel), VOXELS)))
        shares /= shares.sum(0)
        for i, axis in enumerate(tissue.crossing_axes(rng, VOXELS, len(shares)).swapaxes(0, 1)):
            p = tissue.typical(rng, VOXELS)
            factors = np.exp(spread * rng.normal(size=(len(KERNEL), VOXELS)))
            if has_kernel[i]:
                p |= dict(zip(KERNEL, np.array(kernel)[:, None] * factors, strict=True))
                p["deperp"] = np.minimum(p["deperp"], p["depar"])
            fan = unit(np.cross(axis, rng.normal(size=axis.shape)))
            own = scanner.bundle(scanner.kernel(p), axis, fan, p["narrow"], p["wide"])
            signal += shares[i, :, None] * own
            truth["zin"][:, i], truth["awf"][:, i] = shares[i] * p["awf"], p["awf"]
            truth["dir"][:, i] = axis
        measured = scanner.measure(rng, signal, snr)
        parts.append(truth | {"signal": measured, "kind": np.full(VOXELS, kind, "U5")})
    return join(parts)


def _coverage(truth: Arrays, maps: Arrays, name: str, kind: str) -> float:
    """How often the nearest fiber's interval holds a bundle's value. No fiber counts as a miss."""
    nearest = angles(truth["dir"], np.nan_to_num(maps["dir"]).reshape(-1, 3, 3)).argmin(2)
    low, high = (np.take_along_axis(maps[f"{name}_hdr{x}"], nearest, 1) for x in ("low", "high"))
    is_held = (low <= truth[name]) & (truth[name] <= high)
    return is_held[truth["kind"] == kind, : len(_KINDS[kind])].mean()


def _measure(
    work: Path, block: str, kernels: dict, protocol: str, snr: float, spread: float
) -> None:
    """MRtrix has the response of healthy white matter, as it would in a study."""
    healthy, scanner = Trial(work, protocol), tissue.Scanner(protocol)
    responses = tissue_responses(healthy.case, healthy.truth, work / "disease" / protocol)
    count_rows, interval_rows = [], []
    for name, kernel in kernels.items():
        folder, truth = work / "disease" / name, _simulate(scanner, kernel, snr, spread)
        case = Case.write(folder, healthy.case.protocol(), truth["signal"])
        options = (*OPTIONS, "--samples", 200, "--noise-sigma", S0 / snr)
        ours = case.fit(folder / "out", *options)
        earlier = case.fit(folder / "revision-2", *options, "--model-revision", 2)
        is_two = truth["kind"] == "two"
        crossings = Case.write(folder / "two", healthy.case.protocol(), truth["signal"][is_two])
        theirs = counted(deconvolved_peaks(crossings, responses, folder))

        right = [np.mean(ours["nfibers"][truth["kind"] == k] == len(x)) for k, x in _KINDS.items()]
        peers = [np.mean(x == 2) for x in (earlier["nfibers"][is_two], theirs["nfibers"])]
        count_rows.append([name, *figures(kernel, 2), *figures([*right, *peers], 2)])
        held = [_coverage(truth, ours, x, kind) for x in ("zin", "awf") for kind in _KINDS]
        interval_rows.append([name, *figures(held, 2)])
    header = ["tissue", *KERNEL, *_KINDS, "two, revision 2", "two, MRtrix"]
    publish(PAGE, f"{block}-counts", header, count_rows)
    header = ["tissue", *(f"`{x}`, {kind}" for x in ("zin", "awf") for kind in _KINDS)]
    publish(PAGE, f"{block}-intervals", header, interval_rows)


def seen(work: Path) -> None:
    _measure(work, "disease", SEEN, PROTOCOLS[0], snr=30, spread=0)


def unseen(work: Path) -> None:
    _measure(work, "unseen", UNSEEN, HELD_OUT_PROTOCOL, HELD_OUT_SNR, spread=0.08)


if __name__ == "__main__":
    run_parts(__doc__, seen, unseen)
