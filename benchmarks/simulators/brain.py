"""Simulate a study on real anatomy, written as QSIPrep writes one, and judge its findings.

The bundles are those of the HCP1065 atlas. They curve, fan, cross and run side by side, and each
has its own tissue. Every person has their own head, and the registration is a little wrong. It
shares no code with the product.

    python -m benchmarks.simulators.brain study CASE --group control \\
        --group thin thinner=0.5 --group cst bundle=CorticospinalL at=-23,-22,35 awf=-0.1
    lfibids CASE/bids CASE/out participant --tracts CASE/tracts
    lfibids CASE/bids CASE/out group --contrast group cst control
    python -m benchmarks.simulators.brain score CASE cst

A group's words:
    bundle=NAME, or all     whose tissue changes; at=X,Y,Z and radius=MM confine it, in the template
    awf= da= depar= deperp= narrow= wide=     are added to that bundle's values
    share=                  multiplies its signal fraction; fw= adds free water where it runs
    thinner=MM              white matter recedes and the ventricles grow, with no change in a bundle
    blur=MM, snr=           as head motion leaves a scan
    people=N, spread=       the group's size, and its variation over the usual

CASE/tracts holds each person's own bundles, and CASE/templateflow a stand-in for the template.
With --sessions 2, a group's words apply to its second session only. The atlas is sparse, so there
are fewer crossings than in a real brain. Bundles that run side by side share a fiber, which shows
only the changed one's part of a change.
"""

import argparse
import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from benchmarks.simulators.data import SHARED
from benchmarks.simulators.referee import S0, unit
from benchmarks.simulators.tissue import TYPICAL, Scanner, typical

ATLAS = SHARED / "hcp1065"
TEMPLATE = "MNI152NLin2009cAsym"
PARTS = {  # corners, in the template's millimetres
    "whole": ((-76, -110, -70), (76, 78, 86)),
    "left": ((-72, -106, -46), (10, 72, 82)),
    "centrum": ((-56, -52, 14), (0, 12, 56)),
}
PLACES = 4  # the most bundles in a voxel
UNNAMED = 0.25  # the density of white matter that the atlas has no bundle for; a core has about 1
LPS = np.array([-1.0, -1, 1])


def sample(image: np.ndarray, affine: np.ndarray, points: np.ndarray, order: int = 1) -> np.ndarray:
    """(point, channel) from an image (x, y, z, channel)."""
    index = apply_affine(np.linalg.inv(affine), points).T
    return np.stack(
        [ndimage.map_coordinates(x, index, order=order) for x in np.moveaxis(image, 3, 0)], 1
    )


class Atlas:
    """Each bundle as a field of scatter matrices, whose trace is its density."""

    def __init__(self) -> None:
        image = nib.load(ATLAS / "tissues.nii.gz")
        self.affine, data = image.affine, image.get_fdata(dtype="f4")
        self.tissues, axis = data[..., :3], data[..., 3:]  # brain, white matter, ventricles
        self.lines = {
            p.stem: nib.streamlines.load(p).streamlines for p in sorted(ATLAS.glob("bundles/*.tck"))
        }
        self.fields = {name: self._field(lines) for name, lines in self.lines.items()}
        unnamed = UNNAMED * (axis[..., None] * axis[..., None, :]).reshape(*axis.shape[:3], 9)
        named = sum(self._on_grid(*field) for field in self.fields.values())
        self.fields["unnamed"] = unnamed * np.exp(-3 * named)[..., None], self.affine

    def _field(self, lines: Any) -> tuple:
        tangents = unit(np.concatenate([np.gradient(line, axis=0) for line in lines]))
        index = apply_affine(np.linalg.inv(self.affine), lines.get_data()).round().astype(int)
        corner = (index.min(0) - 4).clip(0)
        field = np.zeros(
            (*(np.minimum(index.max(0) + 5, self.tissues.shape[:3]) - corner), 9), "f4"
        )
        np.add.at(
            field,
            tuple((index - corner).T),
            (tangents[:, :, None] * tangents[:, None]).reshape(-1, 9),
        )
        field = ndimage.gaussian_filter(field, (1.1, 1.1, 1.1, 0))
        density = field[..., ::4].sum(3, keepdims=True) + 1e-9
        usual = np.median(density[tuple((index - corner).T)])
        return field * np.tanh(density / usual) / density, self.affine @ from_matvec(
            np.eye(3), corner
        )

    def _on_grid(self, field: np.ndarray, affine: np.ndarray) -> np.ndarray:
        density = np.zeros(self.tissues.shape[:3], "f4")
        corner = np.round(np.linalg.solve(self.affine, affine)[:3, 3]).astype(int)
        density[tuple(slice(a, a + n) for a, n in zip(corner, field.shape, strict=False))] = field[
            ..., ::4
        ].sum(3)
        return density

    def bundles_at(self, points: np.ndarray) -> tuple:
        """(point, place) each voxel's densest bundles, their shares, and their scatter matrices."""
        densities = np.hstack(
            [sample(f[..., ::4].sum(3, keepdims=True), a, points) for f, a in self.fields.values()]
        )
        which = np.argsort(-densities, axis=1)[:, :PLACES]
        shares = np.take_along_axis(densities, which, 1)
        shares *= shares > 0.1 * shares[:, :1]
        scatter = np.zeros((*which.shape, 9))
        for number, (field, affine) in enumerate(self.fields.values()):
            rows, places = np.nonzero((which == number) & (shares > 0))
            scatter[rows, places] = sample(field, affine, points[rows])
        return (
            which,
            shares / (shares.sum(1, keepdims=True) + 1e-9),
            scatter.reshape(*which.shape, 3, 3),
        )


class Smooth:
    """A random field over the template, of unit variance in each channel."""

    AFFINE, SHAPE = from_matvec(4 * np.eye(3), [-104, -140, -88]), (53, 62, 53)

    def __init__(self, rng: np.random.Generator, width: float, channels: int = 3) -> None:
        field = ndimage.gaussian_filter(
            rng.normal(size=(*self.SHAPE, channels)), (*[width / 4] * 3, 0), mode="wrap"
        )
        self.values = field / field.std((0, 1, 2))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return sample(self.values, self.AFFINE, points)


class Head:
    """A point y of the template lies at matrix @ (y + bend(y)) in this head."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.matrix = Rotation.from_rotvec(rng.normal(0, 0.06, 3)).as_matrix() * rng.normal(
            0.93, 0.03, 3
        )
        self.bend, self.error = Smooth(rng, 16), Smooth(rng, 8)
        self.bend.values *= 1.8

    def from_template(self, points: np.ndarray) -> np.ndarray:
        return (points + self.bend(points)) @ self.matrix.T

    def to_template(self, points: np.ndarray) -> np.ndarray:
        found = straight = points @ np.linalg.inv(self.matrix).T
        for _ in range(4):
            found = straight - self.bend(found)
        return found

    def turned(self, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
        return unit(self.from_template(points + axes) - self.from_template(points - axes))

    def write_transform(self, path: Path, error: float) -> None:
        """As ANTs writes the warp that brings images to the template: in LPS, the field acting
        first."""
        field = (self.bend.values + error / 3**0.5 * self.error.values) * LPS
        grid = [*Smooth.SHAPE, *(Smooth.AFFINE[:3, 3] * LPS), 4, 4, 4, *np.diag(LPS).ravel()]
        parts = [
            ("CompositeTransform", None, None),
            ("AffineTransform", [*(self.matrix * np.outer(LPS, LPS)).ravel(), 0, 0, 0], [0, 0, 0]),
            ("DisplacementFieldTransform", field.transpose(2, 1, 0, 3).ravel(), grid),
        ]
        path.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w") as file:
            for number, (kind, parameters, fixed) in enumerate(parts):
                group = file.create_group(f"TransformGroup/{number}")
                group["TransformType"] = [f"{kind}_float_3_3".encode()]
                if parameters is not None:
                    group["TransformParameters"] = np.array(parameters, "f4")
                    group["TransformFixedParameters"] = np.array(fixed, float)


def reach(words: dict[str, str], points: np.ndarray) -> np.ndarray:
    """How much of a group's change there is at each point of the template."""
    if "at" not in words:
        return np.ones(len(points))
    distance = np.linalg.norm(points - np.array(words["at"].split(","), float), axis=1)
    return ((float(words.get("radius", 14)) - distance) / 2 + 0.5).clip(0, 1)


def signal_of(
    rng: np.random.Generator,
    scanner: Scanner,
    atlas: Atlas,
    head: Head,
    points: np.ndarray,
    words: dict[str, str],
    own: dict,
    texture: Smooth,
) -> np.ndarray:
    """(voxel, volume) at template `points`. `own` is each bundle's tissue in this person."""
    tissues = atlas.tissues.copy()
    if thinner := float(words.get("thinner", 0)):
        for channel, shift in ((1, ndimage.grey_erosion), (2, ndimage.grey_dilation)):
            moved = shift(tissues[..., channel], footprint=ndimage.generate_binary_structure(3, 1))
            tissues[..., channel] += thinner / 2 * (moved - tissues[..., channel])
    brain, white, ventricle = sample(tissues, atlas.affine, points).T
    which, shares, scatter = atlas.bundles_at(points)
    names = np.array(list(atlas.fields))
    changed = np.isin(names, names if words.get("bundle") == "all" else words.get("bundle"))[which]
    changed = changed * reach(words, points)[:, None]
    fw = (0.03 + 0.015 * texture(points)[:, 0]).clip(0) + float(words.get("fw", 0)) * (
        changed * (shares > 0)
    ).max(1)
    fw = np.maximum(fw, np.maximum(ventricle, 1 - brain)).clip(0, 1)
    shares = shares * np.exp(0.15 * texture(points)[:, 1:2] * np.cos(which * 2.4))
    shares *= 1 + (float(words.get("share", 1)) - 1) * changed
    shares *= ((white * 1.15).clip(0, 1) * (white > 0.05) * (1 - fw) / (shares.sum(1) + 1e-9))[
        :, None
    ]

    greys = scanner.grey(rng, 200)[rng.integers(200, size=len(points))]
    signal = fw[:, None] * scanner.water() + (1 - fw - shares.sum(1))[:, None] * greys
    for place in range(PLACES):
        present = np.flatnonzero(shares[:, place] > 0)
        for rows in np.array_split(present, 1 + len(present) // 2000):
            power, axes = np.linalg.eigh(scatter[rows, place])
            p = {}
            for name, (_, sd, low, high) in TYPICAL.items():
                p[name] = (own[name][which[rows, place]] + rng.normal(0, 0.3 * sd, len(rows))).clip(
                    low, high
                )
                p[name] += float(words.get(name, 0)) * changed[rows, place]
            p["wide"] = np.maximum(p["wide"] + power[:, 1] / power.sum(1), p["narrow"])
            axis, fan = (head.turned(points[rows], axes[..., i]) for i in (2, 1))
            fan = unit(np.cross(np.cross(axis, fan), axis))
            bundle = scanner.bundle(scanner.kernel(p), axis, fan, p["narrow"], p["wide"])
            signal[rows] += shares[rows, place, None] * bundle
    return signal


def write_scan(
    rng: np.random.Generator,
    scanner: Scanner,
    stem: Path,
    signal: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    words: dict[str, str],
    snr: float,
) -> None:
    image = np.zeros((*mask.shape, signal.shape[1]), "f4")
    image[mask] = signal
    if blur := float(words.get("blur", 0)) / affine[2, 2]:
        weight = ndimage.gaussian_filter(mask.astype("f4"), blur)[mask][:, None]
        signal = ndimage.gaussian_filter(image, (blur, blur, blur, 0))[mask] / weight
    real, imaginary = rng.standard_normal((2, *signal.shape), "f4") / float(words.get("snr", snr))
    image[mask] = S0 * np.hypot(signal + real, imaginary)
    stem.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(image.round().astype("i2"), affine), f"{stem}-preproc_dwi.nii.gz")
    nib.save(nib.Nifti1Image(mask.astype("u1"), affine), f"{stem}-brain_mask.nii.gz")
    np.savetxt(f"{stem}-preproc_dwi.bval", 1000 * scanner.b[None], fmt="%g")
    np.savetxt(f"{stem}-preproc_dwi.bvec", (scanner.g * LPS).T, fmt="%.8f")
    np.savetxt(f"{stem}-preproc_dwi.b", np.c_[scanner.g, 1000 * scanner.b], fmt="%.8f")


def write_tracts(
    rng: np.random.Generator, atlas: Atlas, head: Head, stem: Path, names: list[str]
) -> None:
    """Some of each bundle's streamlines, running either way, as tractography would give them."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        lines = atlas.lines[name]
        lines = lines[rng.permutation(len(lines))[: max(len(lines) * 2 // 3, 6)]].copy()
        lines._data = head.from_template(lines.get_data()).astype("f4")
        lines = [line[:: rng.choice([1, -1])] + rng.normal(0, 0.5, 3) for line in lines]
        tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
        nib.streamlines.save(tractogram, f"{stem}_bundle-{name}_streamlines.tck")


def within(points: np.ndarray, part: str) -> np.ndarray:
    return ((points >= PARTS[part][0]) & (points <= PARTS[part][1])).all(1)


def study(args: argparse.Namespace) -> None:
    scanner, atlas = Scanner(args.protocol), Atlas()
    groups = {name: dict(word.split("=") for word in words) for name, *words in args.group}
    usual = typical(np.random.default_rng(args.seed), len(atlas.fields), 0.5)
    names = args.bundles or [
        n for n, x in atlas.lines.items() if within(x.get_data(), args.part).mean() > 0.7
    ]
    people = [
        name for name, words in groups.items() for _ in range(int(words.get("people", args.people)))
    ]
    table = ["participant_id\tgroup\tage"]
    for number, group in enumerate(people, 1):
        rng, subject = np.random.default_rng([args.seed, number]), f"sub-{number:02}"
        head, texture, spread = Head(rng), Smooth(rng, 8, 2), float(groups[group].get("spread", 1))
        # A person differs from others in all bundles alike, and in each.
        own = {
            k: usual[k] + spread * sd * rng.normal(rng.normal(0, 0.2), 0.12, len(usual[k]))
            for k, (_, sd, *_) in TYPICAL.items()
        }
        corners = head.from_template(
            np.array(np.meshgrid(*zip(*PARTS[args.part], strict=False))).reshape(3, -1).T
        )
        affine = from_matvec(
            np.diag(LPS * args.voxel), np.where(LPS > 0, corners.min(0), corners.max(0))
        )
        shape = np.ceil(np.ptp(corners, axis=0) / args.voxel).astype(int)
        points = head.to_template(apply_affine(affine, np.indices(shape).reshape(3, -1).T))
        mask = within(points, args.part) & (
            sample(atlas.tissues[..., :1], atlas.affine, points)[:, 0] > 0.5
        )
        name = f"{subject}_from-ACPC_to-{TEMPLATE}_mode-image_xfm.h5"
        head.write_transform(args.case / "bids" / subject / "anat" / name, args.misregistration)
        for session in range(1, args.sessions + 1):
            labels = [subject, f"ses-{session}"][: 1 + (args.sessions > 1)]
            words, source = (
                groups[group] if session == args.sessions else {},
                "_".join([*labels, "space-ACPC"]),
            )
            signal = signal_of(rng, scanner, atlas, head, points[mask], words, own, texture)
            stem = args.case.joinpath("bids", *labels, "dwi", f"{source}_desc")
            write_scan(
                rng,
                scanner,
                stem,
                signal,
                mask.reshape(shape),
                affine,
                words,
                args.snr * rng.uniform(0.85, 1.15),
            )
            write_tracts(
                rng, atlas, head, args.case.joinpath("tracts", *labels, "dwi", source), names
            )
        table.append(f"{subject}\t{group}\t{rng.integers(20, 70)}")
    (args.case / "bids/participants.tsv").write_text("\n".join(table) + "\n")
    about = {"Name": "Simulated brains", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (args.case / "bids/dataset_description.json").write_text(
        json.dumps(about | {"GeneratedBy": [{"Name": "qsiprep"}]})
    )
    (args.case / "groups.json").write_text(json.dumps(groups))
    write_template(args.case / "templateflow")


def write_template(home: Path) -> None:
    """A stand-in for TemplateFlow's folder, on its grid. The T1w image is painted from the
    tissues."""
    image, folder = nib.load(ATLAS / "tissues.nii.gz"), home / f"tpl-{TEMPLATE}"
    tissues = image.get_fdata(dtype="f4")[..., :3]
    volumes = {"T1w": tissues @ np.float32([60, 40, -50]), "label-WM_probseg": tissues[..., 1]}
    volumes["desc-brain_mask"] = (tissues[..., 0] > 0.5).astype("u1")
    folder.mkdir(parents=True, exist_ok=True)
    for name, volume in volumes.items():
        nib.save(
            nib.Nifti1Image(volume, image.affine), folder / f"tpl-{TEMPLATE}_res-02_{name}.nii.gz"
        )


def kinds(atlas: Atlas, words: dict[str, str], points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """What the truth is for a fiber along each axis at each point of the template.

    changed: it runs with changed axons. crossing: it crosses them at over 45°. near: it is between
    those, or within 6 mm of them, where no verdict is fair. elsewhere: it is further off.
    """
    result = np.full(len(points), "elsewhere")
    if "bundle" not in words:
        return result
    cells = apply_affine(atlas.affine, np.argwhere(atlas.tissues[..., 1] > 0.3))
    cells = cells[reach(words, cells) > 0.5]
    which, shares, scatter = atlas.bundles_at(cells)
    names = np.array(list(atlas.fields))
    rows, places = np.nonzero(
        (shares > 0) & np.isin(names, names if words["bundle"] == "all" else words["bundle"])[which]
    )
    distance, nearest = KDTree(cells[rows]).query(points, k=PLACES)
    cosine = abs(
        (np.linalg.eigh(scatter[rows, places])[1][..., -1][nearest] * axes[:, None]).sum(2)
    )
    here, strong = distance[:, 0] < 2, shares[rows, places][nearest[:, 0]] > 0.2
    result[distance[:, 0] < 6] = "near"
    result[here & strong & (cosine.max(1) > np.cos(np.radians(25)))] = "changed"
    result[here & (cosine.max(1) < np.cos(np.radians(45)))] = "crossing"
    return result


def judge_bundles(case: Path, group: str, out: Path | None = None) -> list[dict]:
    """For each significant stretch, its row of group_changes.tsv, and the bundle's `truth`."""
    atlas, words, found = Atlas(), json.loads((case / "groups.json").read_text())[group], {}
    for row in csv.DictReader(((out or case / "out") / "group_changes.tsv").open(), delimiter="\t"):
        key = row["bundle"], row["first_node"]
        if group in row["contrast"].split() and float(row["p"]) < 0.05:
            found[key] = max(found.get(key, row), row, key=lambda x: float(x["probability"]))
    for row in found.values():
        if (lines := atlas.lines.get(row["bundle"])) is None:
            row["truth"] = "changed" if words.get("bundle") == "all" else "unrelated"
            continue
        own = kinds(
            atlas,
            words,
            lines.get_data(),
            unit(np.concatenate([np.gradient(x, axis=0) for x in lines])),
        )
        changed, crossing = (own == "changed").mean(), (own == "crossing").mean()
        others = (
            "runs beside it"
            if changed > 0.2 * crossing + 0.002
            else "crosses it"
            if crossing > 0.002
            else "unrelated"
        )
        row["truth"] = "changed" if words.get("bundle") in (row["bundle"], "all") else others
    return list(found.values())


def score(args: argparse.Namespace) -> None:
    keys = (
        "bundle",
        "first_node",
        "last_node",
        "p",
        "kind",
        "parameter",
        "probability",
        "effect",
        "truth",
    )
    for row in judge_bundles(args.case, args.group, args.out):
        print(*(row.get(key, "") for key in keys))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    maker, scorer = commands.add_parser("study"), commands.add_parser("score")
    for command, run in ((maker, study), (scorer, score)):
        command.add_argument("case", type=Path)
        command.set_defaults(run=run)
    maker.add_argument("--group", nargs="+", action="append", required=True, metavar="WORD")
    maker.add_argument("--people", type=int, default=15, help="in each group")
    maker.add_argument("--sessions", type=int, default=1)
    maker.add_argument("--part", choices=PARTS, default="left")
    maker.add_argument("--voxel", type=float, default=2.5, help="mm")
    maker.add_argument("--misregistration", type=float, default=1.5, help="RMS, in mm")
    maker.add_argument(
        "--bundles", nargs="+", help="those to write in CASE/tracts (default: all in the part)"
    )
    maker.add_argument("--protocol", default="onharmony_prisma", help="linear, at one echo time")
    maker.add_argument("--snr", type=float, default=30)
    maker.add_argument("--seed", type=int, default=0)
    scorer.add_argument("group")
    scorer.add_argument("--out", type=Path)
    args = parser.parse_args(arguments)
    args.run(args)


if __name__ == "__main__":
    main()
