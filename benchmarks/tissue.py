"""Fanning tissue and every voxel, beside MRtrix and revision 1.

The results go to docs/validation/tissue.md and the README.
"""

from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, kept, run_parts
from benchmarks.pages import DOCS, figures, publish, replace_block, table_of
from benchmarks.peers.mrtrix import tissue_peaks
from benchmarks.simulators import referee, tissue
from benchmarks.simulators.referee import angles

PAGE = "tissue.md"
PROTOCOLS = ("onharmony_prisma", "hcp_ya")
HELD_OUT_PROTOCOL, HELD_OUT_SNR = "abcd", 25
OPTIONS = ("--bootstrap", 0, "--no-report")
_MEASURES = {"error": 3, "coverage": 2, "width": 2}  # with their decimals


class Trial:
    """One of the simulator's cases. The command is told nothing but the table."""

    def __init__(
        self, work: Path, protocol: str, kernel: str = "standard", voxels: int = 1500, *more: object
    ) -> None:
        self.folder, self.name = (
            work / "tissue" / "-".join(map(str, (protocol, kernel, voxels, *more))),
            f"`{protocol}`",
        )
        if not (self.folder / "truth.npz").exists():
            options = ["--protocol", protocol, "--kernel", kernel, "--voxels", str(voxels)]
            tissue.main(["voxels", str(self.folder), *options, *map(str, more)])
        self.case, self.truth = (
            Case.simulated(self.folder),
            dict(np.load(self.folder / "truth.npz")),
        )

    def maps(self, *options: object, name: str = "out") -> dict[str, np.ndarray]:
        return kept(
            self.folder / f"{name}.npz",
            lambda: self.case.fit(self.folder / name, *OPTIONS, *options),
        )

    def mrtrix_maps(self) -> dict[str, np.ndarray]:
        return kept(
            self.folder / "mrtrix.npz",
            lambda: tissue_peaks(self.case, self.truth, self.folder / "mrtrix"),
        )

    def scores(self, params: tuple[str, ...], *options: object, name: str = "out") -> list[dict]:
        self.maps(*options, name=name)
        return list(tissue.scores(self.folder, self.folder / name, params).values())

    def directions(self, maps: dict[str, np.ndarray]) -> tuple[list[str], list[str]]:
        """For each kind, how often the count is right, and the nearest fiber's median angle."""
        reported = (
            np.nan_to_num(maps["dir"]).reshape(-1, 3, 3)
            * (np.arange(3) < maps["nfibers"][:, None])[..., None]
        )
        apart = angles(np.nan_to_num(self.truth["dir"]), reported).min(2)
        right_counts, median_angles = [], []
        for kind, (count, _) in tissue.KINDS.items():
            voxels = self.truth["kind"] == kind
            right_counts.append(np.mean(maps["nfibers"][voxels] == count))
            median_angles.append(np.median(apart[voxels, :count]))
        return figures(right_counts, 2), figures(median_angles, 1)


def counts(work: Path) -> None:
    count_rows, angle_rows = [], []
    for kernel in ("standard", "camino"):
        for trial in (Trial(work, protocol, kernel) for protocol in PROTOCOLS):
            for method, maps in (("**lfibids**", trial.maps()), ("MRtrix", trial.mrtrix_maps())):
                right_counts, median_angles = trial.directions(maps)
                count_rows.append([trial.name, kernel, method, *right_counts])
                angle_rows.append([trial.name, kernel, method, *median_angles])
    header = ["protocol", "signal", "method", *tissue.KINDS]
    publish(PAGE, "counts", header, count_rows)
    publish(PAGE, "angles", header, angle_rows)


def _cells(scores: list[dict], parameter: str, measure: str) -> list[str]:
    return figures((kind[parameter][measure] for kind in scores), _MEASURES[measure])


def parameters(work: Path) -> None:
    rows: dict[str, list[list[str]]] = {measure: [] for measure in _MEASURES}
    for kernel, names in (("standard", ("zin", "awf", "da")), ("camino", ("zin",))):
        for trial in (Trial(work, protocol, kernel) for protocol in PROTOCOLS):
            scores = trial.scores(names)
            for name, measure in product(names, _MEASURES):
                rows[measure].append([trial.name, kernel, name, *_cells(scores, name, measure)])
    for measure in _MEASURES:
        publish(PAGE, measure, ["protocol", "signal", "parameter", *tissue.KINDS], rows[measure])


def revision_1(work: Path) -> None:
    trial, options = Trial(work, PROTOCOLS[0]), ("--model-revision", 1)
    right_counts, median_angles = trial.directions(trial.maps(*options, name="revision-1"))
    rows = [["count right", *right_counts], ["angle (°)", *median_angles]]
    names = ("zin", "awf", "da")
    scores = trial.scores(names, *options, name="revision-1")
    for name, measure in product(names, ("error", "coverage")):
        rows.append([f"{measure} of {name}", *_cells(scores, name, measure)])
    publish(PAGE, "revision-1", ["", *tissue.KINDS], rows)


def any_kernel(work: Path) -> None:
    """The paper's prior, which is far from typical tissue."""
    folder = work / "tissue" / "referee"
    referee.main(["make", str(folder), "--model", "smwatson"])
    Case.simulated(folder).fit(folder / "out", *OPTIONS)
    rows = [
        [n, *figures([row["PCP"], *row["coverage"]], 2)]
        for n, row in referee.scores(folder).items()
    ]
    publish(PAGE, "any-kernel", ["fibers", "count right", *referee.PARAMS], rows)


def held_out(work: Path) -> None:
    """The README's table. No constant was chosen on this protocol, noise level or seed."""
    trial = Trial(work, HELD_OUT_PROTOCOL, "standard", 1500, "--snr", HELD_OUT_SNR, "--seed", 31)
    counts, degrees = trial.directions(trial.maps())
    their_counts, their_degrees = trial.directions(trial.mrtrix_maps())
    coverage = _cells(trial.scores(("zin",)), "zin", "coverage")

    def percent(cells: list[str]) -> list[str]:
        return [f"{float(cell):.0%}" for cell in cells]

    rows = [
        ["the number of fibers is right", *percent(counts)],
        ["the same, MRtrix", *percent(their_counts)],
        ["median error of direction", *(f"{x}°" for x in degrees)],
        ["the same, MRtrix", *(f"{x}°" for x in their_degrees)],
        ["the 95% interval of a fiber's axonal signal holds the truth", *percent(coverage)],
    ]
    header = ["true fibers in the voxel", "one", "two", "three", "one, with grey matter"]
    replace_block(DOCS.parent / "README.md", "held-out", table_of(header, rows))


def main() -> None:
    run_parts(__doc__, counts, parameters, revision_1, any_kernel, held_out)


if __name__ == "__main__":
    main()
