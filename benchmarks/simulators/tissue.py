"""Simulate tissue as real brains have it, and score lfibids' files against it.

`referee.py` draws from the paper's prior and scores only voxels whose count is right. Here bundles
fan, share voxels with grey matter and have typical values, and every true bundle is scored against
the reported fiber nearest to it, whatever the count. It shares no code with the product.

    python -m benchmarks.simulators.tissue voxels CASE [--kernel camino] [--protocol lampinen]
    lfibids CASE/bids CASE/out participant
    python -m benchmarks.simulators.tissue score CASE

    python -m benchmarks.simulators.tissue study CASE --change awf=-0.08 --change da=-0.3
    lfibids CASE/bids CASE/out participant --tracts CASE/tracts
    lfibids CASE/bids CASE/out group --contrast group awf control
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.special import eval_legendre

from benchmarks.simulators.data import camino_signals
from benchmarks.simulators.referee import S0, angles, read_map, unit
from benchmarks.simulators.tables import table

DEGREES = np.arange(0, 21, 2)
AFFINE = np.diag([-2.0, 2, 2, 1])
REFERENCE_ECHO = 92.0  # ms; the SNR is that of a b=0 volume at this echo time
# Mean, spread and bounds in adult white matter. `narrow` and `wide` are Bingham dispersion indices.
TYPICAL = {
    "da": (2.2, 0.25, 1.2, 2.9),
    "depar": (1.7, 0.3, 1.0, 2.8),
    "deperp": (0.55, 0.12, 0.2, 0.8),
    "awf": (0.55, 0.1, 0.3, 0.8),
    "narrow": (0.04, 0.02, 0.02, 0.1),
    "wide": (0.13, 0.06, 0.02, 0.3),
    "t2in": (85, 10, 55, 130),
    "t2ex": (62, 8, 40, 100),
}
# Bundles in the voxel, and whether grey matter shares it.
KINDS = {"one": (1, False), "two": (2, False), "three": (3, False), "one+grey": (1, True)}


class Scanner:
    """A gradient table in scanner RAS, with the b-tensor shapes and echo times beside it."""

    def __init__(self, protocol: str | Path) -> None:
        self.stem = table(protocol)
        self.b, self.g = self.row("bval") / 1000, unit(self.row("bvec").T)
        self.shape = self.row("bshape", np.ones_like(self.b))
        self.echo = self.row("echotime", np.zeros_like(self.b))
        height = (np.arange(1000) + 0.5) / 1000
        turn, radius = np.arange(1000) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
        self.points = np.c_[radius * np.cos(turn), radius * np.sin(turn), height]
        cosines = (self.points @ self.g.T)[..., None]
        terms = (2 * DEGREES + 1) * eval_legendre(DEGREES, cosines)
        terms[:, ~self.g.any(1), 1:] = 0
        self.table = terms.reshape(len(self.points), -1).astype(np.float32)

    def row(self, ending: str, default: np.ndarray | None = None) -> np.ndarray:
        path = Path(f"{self.stem}.{ending}")
        return np.loadtxt(path) if path.exists() or default is None else default

    def relaxed(self, t2: np.ndarray | float) -> np.ndarray:
        return np.exp(-self.echo / np.reshape(t2, (-1, 1)))

    def kernel(self, p: dict) -> np.ndarray:
        """(bundle, volume, degree) Legendre moments of a stick and a zeppelin."""
        levels, level = np.unique(np.c_[self.b, self.shape], axis=0, return_inverse=True)
        x, weight = (part[24:] for part in np.polynomial.legendre.leggauss(48))
        b, shape = levels.T[..., None]
        along = b * (shape * x**2 + (1 - shape) / 3)
        da, depar, deperp = (p[name][:, None, None] for name in ("da", "depar", "deperp"))
        moments = eval_legendre(DEGREES, x[:, None]) * weight[:, None]
        inside = (np.exp(-da * along) @ moments)[:, level]
        outside = (np.exp(-b * deperp - (depar - deperp) * along) @ moments)[:, level]
        awf = p["awf"][:, None]
        shares = awf * self.relaxed(p["t2in"]), (1 - awf) * self.relaxed(p["t2ex"])
        return shares[0][..., None] * inside + shares[1][..., None] * outside

    def bundle(
        self,
        kernel: np.ndarray,
        axis: np.ndarray,
        fan: np.ndarray,
        narrow: np.ndarray,
        wide: np.ndarray,
    ) -> np.ndarray:
        """The kernel averaged over a Bingham density about `axis`, widest towards `fan`."""
        spreads = ((fan, wide), (np.cross(axis, fan), narrow))
        exponents = ((e @ self.points.T) ** 2 / np.tan(o * np.pi / 2)[:, None] for e, o in spreads)
        density = np.exp(-sum(exponents))
        density = (density / density.sum(1, keepdims=True)).astype(np.float32)
        return ((density @ self.table).reshape(kernel.shape) * kernel).sum(2)

    def grey(self, rng: np.random.Generator, size: int) -> np.ndarray:
        d = rng.uniform(0.7, 1.1, size)
        p = {"da": rng.uniform(1.5, 2.5, size), "depar": d, "deperp": d}
        p |= {"awf": rng.uniform(0.15, 0.35, size), "t2in": 85.0, "t2ex": 75.0}
        return self.kernel(p)[..., 0]

    def water(self) -> np.ndarray:
        return np.exp(-3 * self.b) * self.relaxed(1500.0)

    def sigma(self, snr: float) -> float:
        return (np.exp(-REFERENCE_ECHO / 73) if self.echo.any() else 1) / snr

    def measure(self, rng: np.random.Generator, signal: np.ndarray, snr: float) -> np.ndarray:
        real, imaginary = self.sigma(snr) * rng.normal(size=(2, *signal.shape))
        return np.float32(S0 * np.hypot(signal + real, imaginary))

    def write(
        self,
        rng: np.random.Generator,
        folder: Path,
        subject: str,
        signal: np.ndarray,
        mask: np.ndarray,
        snr: float,
    ) -> None:
        image = np.zeros((*mask.shape, len(self.b)), np.float32)
        image[mask] = self.measure(rng, signal, snr)
        stem = folder / subject / "dwi" / f"{subject}_desc"
        stem.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(image, AFFINE), f"{stem}-preproc_dwi.nii.gz")
        nib.save(nib.Nifti1Image(mask.astype("u1"), AFFINE), f"{stem}-brain_mask.nii.gz")
        np.savetxt(f"{stem}-preproc_dwi.bvec", (self.g * [-1, 1, 1]).T, fmt="%.8f")
        for ending in ("bval", "bshape", "echotime"):
            if Path(f"{self.stem}.{ending}").exists():
                np.savetxt(f"{stem}-preproc_dwi.{ending}", self.row(ending)[None], fmt="%g")
        about = {"Name": "Simulated tissue", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        about["GeneratedBy"] = [{"Name": "tissue"}]
        (folder / "dataset_description.json").write_text(json.dumps(about))


class QuickScanner(Scanner):
    """The same signals, five times sooner, for studies of hundreds of people.

    A kernel keeps one row for each distinct encoding. Each degree's table is split into its
    2l + 1 spherical harmonics, which is exact. There is one echo time.
    """

    def __init__(self, protocol: str | Path) -> None:
        super().__init__(protocol)
        self.levels, self.level = np.unique(np.c_[self.b, self.shape], axis=0, return_inverse=True)
        terms = self.table.reshape(len(self.points), len(self.b), len(DEGREES))
        on_points, self._on_volumes = [], []
        for degree, term in zip(DEGREES, np.moveaxis(terms, 2, 0), strict=True):
            left, values, right = np.linalg.svd(term, full_matrices=False)
            on_points.append((left * values)[:, : 2 * degree + 1])
            self._on_volumes.append(right[: 2 * degree + 1])
        self._on_points = np.hstack(on_points)
        self._ends = np.cumsum([len(x) for x in self._on_volumes])[:-1]

    def kernel(self, p: dict) -> np.ndarray:
        """(bundle, encoding, degree)"""
        x, weight = (part[24:] for part in np.polynomial.legendre.leggauss(48))
        b, shape = np.float32(self.levels.T[..., None])
        along = b * np.float32(shape * x**2 + (1 - shape) / 3)
        da, depar, deperp, awf = (
            np.float32(p[k])[:, None, None] for k in ("da", "depar", "deperp", "awf")
        )
        inside, outside = np.exp(-da * along), np.exp(-b * deperp - (depar - deperp) * along)
        moments = np.float32(eval_legendre(DEGREES, x[:, None]) * weight[:, None])
        return (awf * inside + (1 - awf) * outside) @ moments

    def bundle(
        self,
        kernel: np.ndarray,
        axis: np.ndarray,
        fan: np.ndarray,
        narrow: np.ndarray,
        wide: np.ndarray,
    ) -> np.ndarray:
        # The exponent is a quadratic form, so one product gives it at all points.
        form = sum(
            e[:, :, None] * e[:, None] / np.tan(index * np.pi / 2)[:, None, None]
            for e, index in ((fan, wide), (np.cross(axis, fan), narrow))
        )
        squares = (self.points[:, :, None] * self.points[:, None]).reshape(-1, 9)
        density = np.exp(-np.float32(form.reshape(-1, 9)) @ np.float32(squares.T))
        harmonics = density @ self._on_points / density.sum(1, keepdims=True)
        degrees = zip(np.split(harmonics, self._ends, 1), self._on_volumes, kernel.T, strict=True)
        return sum(part @ on_volumes * moment[self.level].T for part, on_volumes, moment in degrees)

    def grey(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return super().grey(rng, size)[:, self.level]


def typical(
    rng: np.random.Generator, size: int, spread: float = 1.0, centre: dict | None = None
) -> dict[str, np.ndarray]:
    p = {
        name: rng.normal((centre or {}).get(name, mean), spread * sd, size).clip(low, high)
        for name, (mean, sd, low, high) in TYPICAL.items()
    }
    return p | {"wide": np.maximum(p["wide"], p["narrow"])}


def camino(rng: np.random.Generator, scanner: Scanner, p: dict[str, np.ndarray]) -> np.ndarray:
    """Kernels of Monte Carlo walks among parallel cylinders along z. Puts their truth in `p`."""
    data = camino_signals()
    shells = np.round(scanner.b)
    if abs(shells - scanner.b).max() > 0.03 or shells.max() > 3 or (scanner.shape != 1).any():
        raise SystemExit("the Monte Carlo signals are for linear encoding at b=1000, 2000 and 3000")
    pick = rng.integers(len(data["signal"]), size=len(p["da"]))
    kernel = np.zeros((len(pick), len(shells), len(DEGREES)))
    kernel[:, shells == 0, 0] = 1
    for shell in (1, 2, 3):
        own = data["bvals"] == 1000 * shell
        basis = (2 * DEGREES[:9] + 1) * eval_legendre(DEGREES[:9], data["bvecs"][own, 2:])
        moments = data["signal"][pick][:, own] @ np.linalg.pinv(basis).T
        kernel[:, shells == shell, :9] = moments[:, None]
    p["awf"], p["da"] = data["fraction"][pick], data["diffusivity"][pick]
    p["depar"], p["deperp"] = p["da"], np.full(len(pick), np.nan)
    return kernel


def crossing_axes(rng: np.random.Generator, size: int, n: int) -> np.ndarray:
    axes, (i, j) = unit(rng.normal(size=(40 * size, n, 3))), np.triu_indices(n, 1)
    return axes[(angles(axes, axes)[:, i, j] >= 45).all(1)][:size]


def voxels(args: argparse.Namespace) -> None:
    rng, scanner, size = np.random.default_rng(args.seed), Scanner(args.protocol), args.voxels
    total = size * len(KINDS)
    truth = {name: np.full((total, 3), np.nan) for name in (*TYPICAL, "zin", "zex")}
    truth |= {"dir": np.full((total, 3, 3), np.nan), "kind": np.repeat(list(KINDS), size)}
    truth["fw"] = rng.uniform(0, 0.2, total) * (rng.random(total) < 0.5)
    signal = truth["fw"][:, None] * scanner.water()
    for kind, (n, with_grey) in KINDS.items():
        rows = truth["kind"] == kind
        tissue, grey = 1 - truth["fw"][rows], rng.uniform(0.2, 0.5, size) * with_grey
        signal[rows] += (tissue * grey)[:, None] * scanner.grey(rng, size)
        weights = (0.25 + (1 - 0.25 * n) * rng.dirichlet([1] * n, size)).T * tissue * (1 - grey)
        for i, axis in enumerate(crossing_axes(rng, size, n).swapaxes(0, 1)):
            p, fan = typical(rng, size), unit(np.cross(axis, rng.normal(size=(size, 3))))
            kernel = camino(rng, scanner, p) if args.kernel == "camino" else scanner.kernel(p)
            own = scanner.bundle(kernel, axis, fan, p["narrow"], p["wide"])
            signal[rows] += weights[i, :, None] * own
            p |= {"zin": weights[i] * p["awf"], "zex": weights[i] * (1 - p["awf"]), "dir": axis}
            for name, values in p.items():
                truth[name][rows, i] = values
    order, side = rng.permutation(total), int(np.ceil(total ** (1 / 3)))
    mask = (np.arange(side**3) < total).reshape(side, side, side)
    scanner.write(rng, args.case / "bids", "sub-01", signal[order], mask, args.snr)
    np.savez(args.case / "truth.npz", mask=mask, **{k: v[order] for k, v in truth.items()})


def scores(
    case: Path,
    out: Path | None = None,
    params: Sequence[str] = ("da", "depar", "deperp", "zin", "awf"),
) -> dict:
    """For each kind of voxel. A bundle with no reported fiber counts as 90° off and not covered."""
    truth, out = dict(np.load(case / "truth.npz")), out or case / "out"
    counts = read_map(out, truth["mask"], "nfibers")
    reported = unit(np.nan_to_num(read_map(out, truth["mask"], "dir")).reshape(-1, 3, 3))
    apart = angles(np.nan_to_num(truth["dir"]), reported)
    nearest, result = apart.argmin(2), {}
    maps = {
        (name, desc): np.take_along_axis(
            read_map(out, truth["mask"], f"{name}_desc-{desc}"), nearest, 1
        )
        for name in params
        for desc in ("mean", "hdrlow", "hdrhigh")
    }
    for kind, (n, _) in KINDS.items():
        at = truth["kind"] == kind, slice(n)
        result[kind] = row = {"count right": (counts[at[0]] == n).mean()}
        row |= {"too many": (counts[at[0]] > n).mean(), "angle": np.median(apart.min(2)[at])}
        for name in params:
            mean, low, high = (maps[name, desc][at] for desc in ("mean", "hdrlow", "hdrhigh"))
            true = truth[name][at]
            if np.isfinite(true).all():
                row[name] = {
                    "bias": np.nanmean(mean - true),
                    "error": np.nanmedian(abs(mean - true)),
                    "coverage": ((low <= true) & (true <= high)).mean(),
                    "width": np.nanmean(high - low),
                }
    return result


def score(args: argparse.Namespace) -> None:
    for kind, row in scores(args.case, args.out, args.params).items():
        print(f"{kind}:", ", ".join(f"{k} {v:.3f}" for k, v in row.items() if k not in args.params))
        for name in filter(row.__contains__, args.params):
            print(f"  {name:7}", "  ".join(f"{k} {v:6.3f}" for k, v in row[name].items()))


class Crossing:
    """Bundles A and B, which cross at 70° in grey matter."""

    def __init__(self) -> None:
        self.mask, turn = np.ones((22, 22, 3), bool), np.radians(70)
        middle = nib.affines.apply_affine(AFFINE, (np.array(self.mask.shape) - 1) / 2)
        place = nib.affines.apply_affine(AFFINE, np.argwhere(self.mask)) - middle
        self.axes = {"A": np.array([1.0, 0, 0]), "B": np.array([np.cos(turn), np.sin(turn), 0])}
        self.inside, self.lines = {}, {}
        for name, axis in self.axes.items():
            across = np.cross([0, 0, 1.0], axis)
            self.inside[name] = ((9 - abs(place @ across)) / 2).clip(0, 1)
            starts = [
                middle + s * across + [0, 0, z] for s in np.linspace(-5, 5, 6) for z in (-1.5, 1.5)
            ]
            self.lines[name] = [
                start + np.linspace(-19, 19, 39)[:, None] * axis for start in starts
            ]

    def person(
        self, rng: np.random.Generator, scanner: Scanner, changes: dict[str, float]
    ) -> np.ndarray:
        """(voxel, volume) without noise. A alone has the `changes`, and only where it crosses B."""
        inside, size = self.inside, self.mask.size
        balance = rng.normal(1, 0.08) * np.exp(rng.normal(0, 0.3, size))
        weights = {"A": inside["A"] * balance, "B": inside["B"] / balance}
        white = np.maximum(inside["A"], inside["B"])
        signal = (1 - white[:, None]) * scanner.grey(rng, size)
        for name, axis in self.axes.items():
            own = {key: value[0] for key, value in typical(rng, 1, 0.22).items()}
            p = typical(rng, size, 0.4, own)
            for key in changes.keys() & p.keys() if name == "A" else ():
                p[key] = p[key] + changes[key] * inside["B"]
            moved = unit(axis + rng.normal(0, 0.04, (size, 3)))
            fan = unit(np.cross(moved, [0, 0, 1.0] + rng.normal(0, 0.5, (size, 3))))
            share = white * weights[name] / np.maximum(sum(weights.values()), 1e-9)
            at = share > 0
            p = {key: values[at] for key, values in p.items()}
            own = scanner.bundle(scanner.kernel(p), moved[at], fan[at], p["narrow"], p["wide"])
            signal[at] += share[at, None] * own
        fw = rng.normal(rng.normal(0.04, 0.01), 0.02, (size, 1)).clip(0, 1)
        return (1 - fw) * signal + fw * scanner.water()


def study(args: argparse.Namespace) -> None:
    """Each --change makes a group, named after its parameter, that differs so from `control`."""
    rng, scanner, crossing = np.random.default_rng(args.seed), Scanner(args.protocol), Crossing()
    changes = {"control": 0.0} | {k: float(v) for k, v in (c.split("=") for c in args.change)}
    rows = ["participant_id\tgroup\tage"]
    for number, group in enumerate(list(changes) * args.subjects, 1):
        signal, subject = crossing.person(rng, scanner, {group: changes[group]}), f"sub-{number:02}"
        snr = args.snr * rng.uniform(0.85, 1.15)
        scanner.write(rng, args.case / "bids", subject, signal, crossing.mask, snr)
        (folder := args.case / "tracts" / subject).mkdir(parents=True, exist_ok=True)
        for name, lines in crossing.lines.items():
            tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
            nib.streamlines.save(
                tractogram, str(folder / f"{subject}_bundle-{name}_streamlines.tck")
            )
        rows.append(f"{subject}\t{group}\t{rng.integers(20, 70)}")
    (args.case / "bids" / "participants.tsv").write_text("\n".join(rows) + "\n")


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    maker = commands.add_parser("voxels", help="write CASE/bids and CASE/truth.npz")
    maker.add_argument("--kernel", choices=["standard", "camino"], default="standard")
    maker.add_argument("--voxels", type=int, default=1500, help="of each kind")
    cohort = commands.add_parser("study", help="write CASE/bids and CASE/tracts")
    cohort.add_argument("--change", action="append", default=[], help="PARAMETER=AMOUNT, or null=0")
    cohort.add_argument("--subjects", type=int, default=15, help="in each group")
    for command in (maker, cohort):
        command.add_argument(
            "--protocol", default="onharmony_prisma", help="a name in tables.py, or a stem"
        )
        command.add_argument("--snr", type=float, default=30)
        command.add_argument("--seed", type=int, default=0)
    scorer = commands.add_parser("score", help="score CASE/out against CASE/truth.npz")
    scorer.add_argument("--out", type=Path)
    scorer.add_argument("--params", nargs="*", default=["da", "depar", "deperp", "zin", "awf"])
    for command, run in ((maker, voxels), (cohort, study), (scorer, score)):
        command.add_argument("case", type=Path)
        command.set_defaults(run=run)
    args = parser.parse_args(words)
    args.run(args)


if __name__ == "__main__":
    main()
