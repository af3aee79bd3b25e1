"""What bundles cost, and how well an atlas fits real heads.

The results go to docs/validation/bundles.md.
"""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dti import TensorModel

from benchmarks.cases import Case, released, run_parts
from benchmarks.pages import figures, publish
from benchmarks.peers.dipy_models import gtab_of
from benchmarks.simulators import brain, data
from benchmarks.speed import measure, tool
from lfibids.inference.scan.voxel_rows import row_volume
from lfibids.io.formats.bids_tables import read_tsv
from lfibids.io.outputs.bundle_features import FEATURES_FILE, read_geometry
from lfibids.io.outputs.summaries import read_summaries
from lfibids.tracts.points import rows_at

PAGE = "bundles.md"
ATLAS = brain.ATLAS / "bundles"
QUICK = ("--bootstrap", 0, "--samples", 200, "--no-report")
PARAMETERS = ("zin", "awf", "da", "odi", "zstick")


def _whole_brain(work: Path) -> Path:
    case = work / "bundles" / "whole"
    if not (case / "groups.json").exists():
        brain.main(["study", str(case), "--part", "whole", "--group", "one", "--people", "1"])
    return case


def cost(work: Path) -> None:
    case, rows = _whole_brain(work), []
    runs = {
        "no bundles": (),
        "`--atlas`": ("--atlas", ATLAS),
        "`--tracts`": ("--tracts", case / "tracts"),
    }
    # The first run on a protocol checks the networks, which the timed ones must not pay for.
    measure(
        tool("lfibids"),
        case / "bids",
        case / "warm",
        "participant",
        "--bootstrap",
        0,
        "--samples",
        40,
        "--no-report",
    )
    for name, options in runs.items():
        shutil.rmtree(out := case / "out", ignore_errors=True)
        seconds = measure(tool("lfibids"), case / "bids", out, "participant", *options).wall
        megabytes = sum(x.stat().st_size for x in out.rglob("*") if x.is_file()) / 1e6
        rows.append([name, seconds, megabytes, (out / "sub-01.html").stat().st_size / 1e6])
    _, plain_seconds, plain_megabytes, _ = rows[0]
    cells = [
        [name, f"{s:.0f}", f"{s / plain_seconds:.2f}", f"{mb - plain_megabytes:.0f}", f"{page:.1f}"]
        for name, s, mb, page in rows
    ]
    publish(PAGE, "cost", ["run", "seconds", "times as long", "MB more", "report, MB"], cells)


def shortcut(work: Path) -> None:
    """Beside release 0.2.0, which interpolated the signal at every point and fitted it again."""
    case = _whole_brain(work)
    options = ("participant", *QUICK, "--tracts", case / "tracts", "--bundles", "*L")
    measure(tool("lfibids"), case / "bids", case / "now", *options)
    left = sorted((case / "tracts").rglob("*L_streamlines.tck"))
    released(work, "app", case / "bids", case / "then", "participant", *QUICK, "--tracts", *left)
    rows = []
    for name in PARAMETERS:
        now, then = (_profiles(case / run, name) for run in ("now", "then"))
        known = np.isfinite(now["mean"] - then["mean"])
        difference = (now["mean"] - then["mean"])[known]
        widths = [np.median((x["high"] - x["low"])[known]) for x in (now, then)]
        values = [np.median(difference), np.percentile(abs(difference), 90), *widths]
        rows.append([f"`{name}`", *figures(values)])
    header = [
        "median change",
        "90% change by less than",
        "interval's width",
        "the same, fitted again",
    ]
    publish(PAGE, "shortcut", ["parameter", *header], rows)


def _profiles(output: Path, parameter: str) -> dict[str, np.ndarray]:
    """(bundle, node) each column."""
    tables = [read_tsv(path) for path in sorted(output.rglob("*_profile.tsv"))]
    rows = [[row for row in table if row["parameter"] == parameter] for table in tables]
    return {
        column: np.array([[float(x[column].replace("n/a", "nan")) for x in own] for own in rows])
        for column in ("mean", "low", "high")
    }


def real_heads(work: Path) -> None:
    brain.write_template(home := work / "bundles" / "templateflow")
    os.environ["LFIBIDS_TEMPLATEFLOW"] = str(home)
    rows, fitted = [], {}
    for name, stem in (
        ("philips_one_shell", "dwi"),
        ("prisma_rescan", "first"),
        ("prisma_rescan", "second"),
    ):
        if not (folder := data.scan(name)):
            return
        files = (folder / f"{stem}.{ending}" for ending in ("nii.gz", "bval", "bvec"))
        case, out = Case(*files, folder / "mask.nii.gz"), work / "bundles" / stem
        measure(*case.command(out, *QUICK[:4], "--atlas", ATLAS))
        ((_, summary),) = read_summaries(out, "01")
        shares = np.array([fit[1:3] for fit in summary["Bundles"]])
        used = shares[np.isfinite(shares[:, 1])]
        values = [np.median(used[:, 0]), *np.percentile(used[:, 1], [50, 10])]
        rows.append([f"`{name}`" + f", {stem}" * (stem != "dwi"), len(used), *figures(values, 2)])
        fitted[stem] = case, out
    header = ["bundles used", "inside, median", "followed, median", "followed, lowest tenth"]
    publish(PAGE, "heads", ["scan", *header], rows)

    pairs = {
        f"`{x}`": [_profiles(fitted[s][1], x)["mean"] for s in ("first", "second")]
        for x in PARAMETERS
    }
    pairs["FA"] = [_fa_profiles(*fitted[stem]) for stem in ("first", "second")]
    rows = []
    for name, (first, second) in pairs.items():
        known = np.isfinite(first + second)
        along = [
            np.corrcoef(a[k], b[k])[0, 1] for a, b, k in zip(first, second, known, strict=True)
        ]
        change = np.median((2 * abs(first - second) / (first + second))[known])
        overall = np.corrcoef(first[known], second[known])[0, 1]
        rows.append([name, *figures([overall, np.median(along)], 2), f"{change:.1%}"])
    header = ["correlation, all nodes", "the same, along the median bundle", "median difference"]
    publish(PAGE, "rescan", ["measure", *header], rows)


def _fa_profiles(case: Case, output: Path) -> np.ndarray:
    """(bundle, node) DIPY's FA along the streamlines that the fit kept."""
    protocol = case.protocol()
    fa = TensorModel(gtab_of(protocol)).fit(case.read()).fa
    rows, affine = row_volume(case.inside()), nib.load(case.dwi).affine
    profiles = []
    for path in sorted(output.rglob(f"*_{FEATURES_FILE}")):
        voxel = rows_at(rows, affine, read_geometry(path).curves)
        profiles.append(np.ma.array(fa[voxel], mask=voxel < 0).mean(0).filled(np.nan))
    return np.array(profiles)


if __name__ == "__main__":
    if data.scan("hcp1065"):
        run_parts(__doc__, cost, shortcut, real_heads)
