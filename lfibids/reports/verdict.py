"""A fit's summary, in plain words."""

from typing import Any

import numpy as np

from lfibids.io.outputs.bundle_tables import BundleFit

WHITE_MATTER = "white-matter voxels"
_MOST_FLAGGED = 0.1
_LEAST_SNR = 10
_MISFITS = (0.7, 1.4)
_LEAST_FOUND = 0.4  # of simulated two-fiber crossings
# Among one, two and three fibers, a guess is right a third of the time. This is little better.
_LEAST_RIGHT = 0.4
_COMMON = 0.05  # the share of the voxels from which a count's faults matter
# One of two fibers lies within 35° of any axis in a third of voxels. A well-registered atlas is
# followed at about three quarters of its points in a real head.
_CHANCE_FOLLOWED, _LEAST_FOLLOWED = 0.35, 0.6
_MOSTLY_INSIDE = 0.5
_SHORT_OF_LEVEL = 0.1
_AT_THE_EDGE = 0.08  # of a prior's range
# The shipped networks saw few tables with more shells than this, most of them this small.
_MANY_SHELLS, _SMALL_SHELL = 6, 10


def region_of(summary: dict[str, Any]) -> dict[str, Any]:
    """The name and the number of the voxels that the summary describes."""
    return summary.get("Region", {"name": WHITE_MATTER, "voxels": summary["WhiteMatterVoxels"]})


def concerns(summary: dict[str, Any]) -> list[str]:
    """The run's warnings, and whatever in its figures should worry a reader."""
    of_the_scan = [
        *summary["Warnings"],
        *_of_the_data(summary),
        *_of_the_simulations(summary),
        *_of_the_networks(summary),
    ]
    return of_the_scan + bundle_concerns(summary["Bundles"])


def bundle_concerns(fits: list[BundleFit]) -> list[str]:
    """Which bundles were skipped, are cut off, or do not lie along the scan's fibers."""
    used = [fit for fit in fits if np.isfinite(fit.followed)]
    kinds = {
        "Skipped, as empty, unreadable or outside the scan": [x for x in fits if x not in used],
        "Mostly outside the scan, and used only where they are inside": [
            fit for fit in used if fit.inside < _MOSTLY_INSIDE
        ],
    }
    found = []
    if used and (median := np.median([fit.followed for fit in used])) < _LEAST_FOLLOWED:
        found.append(
            f"THE BUNDLES FIT BADLY. A fiber follows only {median:.0%} of the median bundle. Check "
            "that they are registered to this scan, and check its gradient table"
        )
    else:
        kinds["Followed by a fiber no more than chance would have it"] = [
            fit for fit in used if fit.followed < _CHANCE_FOLLOWED
        ]
    return found + [
        f"{kind}: {', '.join(fit.bundle for fit in own)}" for kind, own in kinds.items() if own
    ]


def reliability(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """For each count, how far it and its intervals can be trusted. Format 1 has only the first."""
    rows = []
    for count, result in summary["Calibration"].items():
        held = result.get("nearest_coverage") or {}
        worst = min(held, key=held.__getitem__, default=None)
        rows.append(
            {"count": count, "share": summary["Counts"][int(count)], "found": result["pcp"]}
            | {"right": result.get("given_rightly"), "given": result.get("given", 0)}
            | {"typical": sorted(held.values())[len(held) // 2] if held else None}
            | {"worst": worst, "lowest": held.get(worst)}
        )
    return rows


def knowledge(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """For each parameter, the share of the prior's interval that the data take away, by count, and
    the shares of a change that appear: alone, in a crossing, and in the crossing bundle."""
    rows, shown = [], summary.get("Shown", {})
    for name in summary["Quantities"]:
        left = [summary["IntervalOverPrior"][count][name] for count in ("1", "2")]
        alone, crossed = (shown.get(count, {}).get(name, []) for count in ("1", "2"))
        known = [None if share is None else max(0, 1 - share) for share in left]
        rows.append(
            {"name": name, "known": known, "shown": [*(alone or [None]), *(crossed or [None] * 2)]}
        )
    return rows if any(x is not None for row in rows for x in row["known"]) else []


def _of_the_data(summary: dict[str, Any]) -> list[str]:
    found, snr, misfit, region = [], summary["SNR"], summary["Misfit"], region_of(summary)
    if not (region["voxels"] and sum(summary["Counts"][1:])):
        found.append(
            "No voxel has a fiber that can be described. Check the mask, the table and the prior"
        )
    elif region["name"] != WHITE_MATTER:
        found.append(
            f"Only {summary['WhiteMatterVoxels']} voxels look like white matter. If this is no "
            "adult brain in vivo, check that the prior suits it"
        )
    if summary["Flagged"] > _MOST_FLAGGED:
        found.append(
            f"{summary['Flagged']:.0%} of voxels are flagged. See where, in the map of flags"
        )
    if snr is not None and snr < _LEAST_SNR:
        found.append("The signal-to-noise ratio is low, so crossings will often be missed")
    if misfit is not None and misfit > _MISFITS[1]:
        found.append("The model fits worse than the noise explains, so intervals are too narrow")
    if (
        misfit is not None
        and misfit < _MISFITS[0]
        and summary["Model"]["Parameters"]["Denoise"] == "none"
    ):
        found.append(
            "Residuals are well below σ. That is right for denoised data; else σ is too high"
        )
    for name in ("da", "depar", "awf", "t2in", "t2ex"):
        if (value := summary["WhiteMatter"].get(name)) is not None:
            low, high = summary["Quantities"][name]["range"]
            if min(value - low, high - value) < _AT_THE_EDGE * (high - low):
                found.append(
                    f"The median {name} is {value:.3g}, at the edge of the prior's range of "
                    f"{low:g} to {high:g}. The truth may lie beyond it: give a wider --prior"
                )
    return found


def _of_the_networks(summary: dict[str, Any]) -> list[str]:
    sizes = summary["Protocol"]["sizes"][1:]
    is_shipped = summary["Model"]["Parameters"].get("TrainingEffort") == 0
    if not (is_shipped and len(sizes) > _MANY_SHELLS and np.median(sizes) < _SMALL_SHELL):
        return []
    return [
        f"This table has {len(sizes)} small shells, as a Cartesian one does. On such a table, the "
        "shipped networks' errors in zin and awf are 13 to 18% larger than they need be. Fit the "
        "whole study with --training-effort 1, which trains once, for a few minutes"
    ]


def _of_the_simulations(summary: dict[str, Any]) -> list[str]:
    found, level = [], summary["Model"]["Parameters"]["HDRLevel"]
    if (share := summary["Calibration"]["2"]["pcp"]) < _LEAST_FOUND:
        found.append(
            f"At this protocol and noise level, only {share:.0%} of simulated two-fiber crossings "
            "get the right count. Many a single fiber in the maps will be a crossing"
        )
    for count, result in summary["Calibration"].items():
        chance = 4 * (level * (1 - level) / max(result["fibers"], 1)) ** 0.5
        if min(result["coverage"].values(), default=level) < level - 0.02 - chance:
            found.append(f"In simulations of {count}-fiber voxels, intervals miss too often")
    for row in reliability(summary):
        if row["share"] > _COMMON and row["right"] is not None and row["right"] < _LEAST_RIGHT:
            found.append(
                f"{row['share']:.0%} of these voxels have a count of {row['count']}. That "
                f"count is true in only {row['right']:.0%} of the simulated voxels that get it, "
                "which is little better than chance. Trust it only where nfibers_prob is high"
            )
        chance = 3 * (level * (1 - level) / max(row["given"], 1)) ** 0.5
        if (
            row["worst"]
            and row["share"] > _COMMON
            and row["lowest"] < level - _SHORT_OF_LEVEL - chance
        ):
            found.append(
                f"Where simulated voxels are given {row['count']} fibers, rightly or not, "
                f"intervals of {row['worst']} hold in only {row['lowest']:.0%}"
            )
    return found
