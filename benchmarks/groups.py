"""Studies with a known change, beside plain tests on other measures: the tables of docs/groups.md.

Each study draws its people from a pool of simulated subjects, so studies overlap. The subjects go
through the along-tract stages in memory, which spares the fit of the voxels off the bundles.
"""

import pickle
from collections import Counter
from collections.abc import Callable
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
from lfibids.training.store import Store

PAGE = "groups.md"
MODEL = get_model("smwatson")
PEOPLE, STUDIES, PERMUTATIONS = 15, 100, 400
MEANS = ("da", "depar", "deperp", "awf", "odi")
# Each pool's change, SNR and size.
POOLS = {
    "none": ({}, 30, 90),
    "none, SNR a fifth lower": ({}, 24, 45),
    "awf −0.08": ({"awf": -0.08}, 30, 45),
    "da −0.3": ({"da": -0.3}, 30, 45),
    "depar −0.3": ({"depar": -0.3}, 30, 24),
    "deperp +0.12": ({"deperp": 0.12}, 30, 24),
    "both awf and da": ({"awf": -0.08, "da": -0.3}, 30, 24),
}
Person = dict[str, dict]


def measure(
    stages: Stages, signal: np.ndarray, mask: np.ndarray, affine: np.ndarray, curves: Arrays
) -> Person:
    """For each bundle, its features, and the profiles of its plain means and of FA."""
    protocol, person = stages.protocol, {}
    voxels = estimate_noise(MODEL, protocol, signal, mask).voxels | {"signal": signal}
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


def _pools(work: Path, name: str, density: bool) -> dict[str, list[Person]]:
    scanner, crossing = Scanner(name), Crossing()
    stages = stages_for(
        Protocol.from_table(1000 * scanner.b, scanner.g * (scanner.b > 0.02)[:, None])
    )
    curves = {bundle: align(lines) for bundle, lines in crossing.lines.items()}

    def make(seed: int, changes: dict[str, float], snr: float, number: int) -> Person:
        rng = np.random.default_rng([seed, number])
        signal = scanner.measure(
            rng, crossing.person(rng, scanner, changes), snr * rng.uniform(0.85, 1.15)
        )
        person = measure(stages, signal, crossing.mask, AFFINE, curves)
        if density and seed in (0, 2, 3) and number < 24:
            found = mrtrix.fiber_density(
                stages.protocol, signal, crossing, curves, work / "groups" / "mrtrix"
            )
            for bundle, profile in found.items():
                person[bundle]["FD"] = profile.reshape(BLOCKS, -1).mean(1)
        return person

    return {
        label: pooled(
            work / "groups" / f"{name}-{seed}.pickle", size, partial(make, seed, changes, snr)
        )
        for seed, (label, (changes, snr, size)) in enumerate(POOLS.items())
    }


def draw(rng: np.random.Generator, patients: list[Person], controls: list[Person]) -> list[Person]:
    if patients is controls:
        return [controls[i] for i in rng.permutation(len(controls))[: 2 * PEOPLE]]
    return [pool[i] for pool in (patients, controls) for i in rng.permutation(len(pool))[:PEOPLE]]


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


def _studies(name: str, work: Path) -> None:
    pools, rows = _pools(work, name, name != "hcp_ya"), []
    for label, (changes, *_) in POOLS.items():
        rng = np.random.default_rng(0)
        studies = [
            our_test(draw(rng, pools[label], pools["none"]), seed) for seed in range(STUDIES)
        ]
        rows.append([label, *summarise(studies, changes)])
    publish(PAGE, name, HEADER, rows)


def onharmony_prisma(work: Path) -> None:
    _studies("onharmony_prisma", work)


def hcp_ya(work: Path) -> None:
    _studies("hcp_ya", work)


def plain(work: Path) -> None:
    pools, rows = _pools(work, "onharmony_prisma", True), []
    for label in POOLS:
        cells = []
        for measures in (("FA",), ("FD",), MEANS):
            rng = np.random.default_rng(0)
            own = {key: [x for x in pools[key] if measures[0] in x["A"]] for key in (label, "none")}
            if len(own[label]) < PEOPLE * (1 + (label == "none")):
                cells.append("–")
                continue
            studies = [
                plain_test(draw(rng, own[label], own["none"]), measures, seed)
                for seed in range(STUDIES)
            ]
            cells.append(" / ".join(figures(np.mean(studies, 0), 2)))
        rows.append([label, *cells])
    publish(
        PAGE, "plain", ["change in A", "FA", "MRtrix's fiber density", "our posterior means"], rows
    )


def main() -> None:
    run_parts(__doc__, onharmony_prisma, hcp_ya, plain)


if __name__ == "__main__":
    main()
