"""Studies with a known change, beside plain tests on other measures: the tables of docs/groups.md.

The same simulated people are scanned under every change, and each study deals some of them into
two groups. So groups differ by chance and the change alone, and studies overlap. The people go
through the along-tract stages in memory, which spares the fit of the voxels off the bundles.
"""

import pickle
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import numpy as np
from dipy.reconst.dti import TensorModel

from benchmarks.cases import run_parts
from benchmarks.pages import figures, publish
from benchmarks.peers import mrtrix
from benchmarks.peers.dipy_models import gtab_of
from benchmarks.simulators.tissue import AFFINE, Crossing, Scanner
from lfibids.groups.comparison import ALPHA, Finding, compare
from lfibids.groups.design import make_design
from lfibids.groups.stretches import permuted
from lfibids.groups.windows import Cohort
from lfibids.inference.core.batches import Arrays, map_batches, take
from lfibids.inference.scan.noise_stage import estimate_noise
from lfibids.inference.stages import Stages
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.settings import Method
from lfibids.tracts.features import BLOCKS, bundle_features
from lfibids.tracts.geometry import NODES, align
from lfibids.tracts.profiles import MAX_ANGLE, following_fiber, interpolate_along
from lfibids.training.store import Store, scan_basis

PAGE = "groups.md"
MODEL = get_model("smwatson")
PEOPLE, STUDIES, PERMUTATIONS = 15, 100, 400
MEANS = ("da", "depar", "deperp", "awf", "odi")
# Each pool's change, SNR and size.
POOLS = {
    "none": ({}, 30, 45),
    "none, SNR a fifth lower": ({}, 24, 40),
    "awf −0.08": ({"awf": -0.08}, 30, 40),
    "da −0.3": ({"da": -0.3}, 30, 40),
    "depar −0.3": ({"depar": -0.3}, 30, 30),
    "deperp +0.12": ({"deperp": 0.12}, 30, 30),
    "both awf and da": ({"awf": -0.08, "da": -0.3}, 30, 30),
}
_DECONVOLVED = ("none", "awf −0.08")  # the pools that MRtrix gets, as far as one study takes
Person = dict[str, dict]


def measure(
    stages: Stages, signal: np.ndarray, mask: np.ndarray, affine: np.ndarray, curves: Arrays
) -> Person:
    """For each bundle, its features, and the profiles of its plain means and of FA."""
    protocol, person = stages.protocol, {}
    voxels = estimate_noise(scan_basis(MODEL, protocol), protocol, signal, mask).voxels | {
        "signal": signal
    }
    for name, own in curves.items():
        points, _, inside = interpolate_along(stages, voxels, mask, affine, own)
        for stage in (
            stages.fit_harmonics,
            stages.estimate_odf,
            stages.refine_fibers,
            stages.demix,
        ):
            points |= map_batches(stage, points)
        fiber, angle = following_fiber(points, own, inside)
        follows = angle <= MAX_ANGLE
        points, fiber, node = (
            take(points, follows),
            fiber[follows],
            np.flatnonzero(inside)[follows] % NODES,
        )
        values = {key: np.zeros(len(node)) for key in MEANS}
        for rows, _, _, drawn in stages.draws(points):
            for key in MEANS:
                values[key][rows] = drawn[key].mean(1)[np.arange(len(rows)), fiber[rows]]
        low = protocol.shell <= 1
        tensors = TensorModel(gtab_of(protocol, low), fit_method="OLS")
        values["FA"] = tensors.fit(points["signal"][:, low]).fa
        block = node * BLOCKS // NODES
        person[name] = {
            key: np.bincount(block, x, BLOCKS) / np.bincount(block, None, BLOCKS).clip(1)
            for key, x in values.items()
        }
        person[name]["features"] = bundle_features(stages, points, fiber, node)
    return person


def stages_for(protocol: Protocol) -> Stages:
    networks = Store([]).obtain(MODEL, protocol).networks
    return Stages(networks, protocol, True, Method(40, 0, 0.5))


def pooled(path: Path, size: int, make: Callable[[int], Person]) -> list[Person]:
    if not path.exists():
        print(f"Computing {path.stem}", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps([make(number) for number in range(size)]))
    return pickle.loads(path.read_bytes())


def _pools(
    work: Path, name: str, labels: Collection[str], density: bool = False
) -> dict[str, list[Person]]:
    scanner, crossing = Scanner(name), Crossing()
    stages = stages_for(
        Protocol.from_table(1000 * scanner.b, scanner.g * (scanner.b > 0.02)[:, None])
    )
    curves = {bundle: align(lines) for bundle, lines in crossing.lines.items()}

    def scan(label: str, number: int) -> np.ndarray:
        (changes, snr, _), rng = POOLS[label], np.random.default_rng([0, number])
        tissue = crossing.person(rng, scanner, changes)
        return scanner.measure(rng, tissue, snr * rng.uniform(0.85, 1.15))

    def ours(label: str, number: int) -> Person:
        return measure(stages, scan(label, number), crossing.mask, AFFINE, curves)

    def theirs(label: str, number: int) -> Person:
        given = stages.protocol, scan(label, number), crossing, curves, work / "groups" / "mrtrix"
        found = mrtrix.fiber_density(*given)
        return {bundle: {"FD": x.reshape(BLOCKS, -1).mean(1)} for bundle, x in found.items()}

    pools, stem = {}, work / "groups" / f"{name}{'-density' * density}"
    for number, (label, (*_, size)) in enumerate(POOLS.items()):
        if label in labels:
            size, make = (2 * PEOPLE, theirs) if density else (size, ours)
            pools[label] = pooled(Path(f"{stem}-{number}.pickle"), size, partial(make, label))
    return pools


def draw(rng: np.random.Generator, patients: list[Person], controls: list[Person]) -> list[Person]:
    chosen = rng.permutation(len(patients))
    return [patients[i] for i in chosen[:PEOPLE]] + [controls[i] for i in chosen[-PEOPLE:]]


def our_test(people: list[Person], seed: int) -> list[Finding]:
    cohorts = {}
    for bundle in people[0]:
        features, responses, changes, crossing = zip(
            *(x[bundle]["features"] for x in people), strict=True
        )
        cohorts[bundle] = Cohort(
            np.array(features),
            np.nanmean(responses, 0),
            list(map(str, changes[0])),
            np.nanmean(crossing, 0),
        )
    design = make_design(np.repeat([1.0, 0], PEOPLE), [], {})
    return compare(cohorts, design, seed=seed, permutations=PERMUTATIONS)


def plain_test(people: list[Person], measures: tuple[str, ...], seed: int) -> list[bool]:
    """Whether each bundle differs, by the largest t over the same stretches and permutations."""
    contrasts, largest = permuted(np.repeat([0.5, -0.5], PEOPLE), seed, PERMUTATIONS), []
    for bundle in people[0]:
        sums = np.array([[np.r_[0, x[bundle][key].cumsum()] for key in measures] for x in people])
        means = np.concatenate(
            [sums[..., n:] - sums[..., :-n] for n in (1, 2, 3, 4, 6, 8, 11, 15, 20)], 2
        )
        means = means.reshape(len(people), -1)
        largest.append(
            np.abs(contrasts.T @ ((means - means.mean(0)) / (means.std(0) + 1e-12))).max(1)
        )
    return [np.mean(np.max(largest, 0) >= own[0]) < ALPHA for own in largest]


def summarise(studies: list[list[Finding]], changes: dict[str, float]) -> list[str]:
    """The cells of `HEADER`. The changed bundle is A."""
    found = [[x for x in study if x.p < ALPHA] for study in studies]
    in_a = [
        next(x for x in own if x.bundle == "A")
        for own in found
        if any(x.bundle == "A" for x in own)
    ]
    rates = (
        len(in_a) / len(found),
        np.mean([any(x.bundle == "B" for x in own) for own in found]),
        np.mean([bool(x) for x in found]),
    )
    if not (changes and in_a):
        return [*figures(rates, 2), *"–" * 4]
    first = Counter(x.candidates[0].parameter for x in in_a).most_common(2)
    wrong = np.mean(
        [
            x.candidates[0].parameter not in (*changes, "none")
            and x.candidates[0].probability > 0.8
            for x in in_a
        ]
    )
    cells = [
        *figures(rates, 2),
        ", ".join(f"{name} {n / len(in_a):.2f}" for name, n in first),
        f"{wrong:.2f}",
    ]
    if len(changes) > 1:
        return [*cells, "–", "–"]
    ((name, true),) = changes.items()
    own = [next(c for c in x.candidates if c.parameter == name) for x in in_a]
    ratios = np.array([c.effect / true for c in own])
    held = np.mean([c.low < true < c.high for c in own])
    return [
        *cells,
        f"{np.median(ratios):.2f} ({np.mean(abs(ratios - 1) < 0.3):.2f})",
        f"{held:.2f}",
    ]


HEADER = ["change in A", "A found", "B found", "either", "named first", "a wrong one above 0.8"]
HEADER += ["amount / true (within 30%)", "coverage"]


def _studies(name: str, work: Path, labels: Collection[str]) -> None:
    pools, rows = _pools(work, name, labels), []
    for label, pool in pools.items():
        rng = np.random.default_rng(0)
        studies = [our_test(draw(rng, pool, pools["none"]), seed) for seed in range(STUDIES)]
        rows.append([label, *summarise(studies, POOLS[label][0])])
    publish(PAGE, name, HEADER, rows)


def onharmony_prisma(work: Path) -> None:
    _studies("onharmony_prisma", work, POOLS)


def hcp_ya(work: Path) -> None:
    _studies("hcp_ya", work, [*POOLS][:4])


def plain(work: Path) -> None:
    ours, rows = _pools(work, "onharmony_prisma", POOLS), []
    theirs = _pools(work, "onharmony_prisma", _DECONVOLVED, density=True)

    def found(pools: dict[str, list[Person]], label: str, measures: tuple[str, ...]) -> str:
        if label not in pools:
            return "–"
        rng = np.random.default_rng(0)
        studies = [draw(rng, pools[label], pools["none"]) for _ in range(STUDIES)]
        tests = [plain_test(people, measures, seed) for seed, people in enumerate(studies)]
        return " / ".join(figures(np.mean(tests, 0), 2))

    for label in POOLS:
        tests = (ours, ("FA",)), (theirs, ("FD",)), (ours, MEANS)
        rows.append([label, *(found(pools, label, measures) for pools, measures in tests)])
    header = ["change in A", "FA", "MRtrix's fiber density", "our posterior means"]
    publish(PAGE, "plain", header, rows)


def main() -> None:
    run_parts(__doc__, onharmony_prisma, hcp_ya, plain)


if __name__ == "__main__":
    main()
