"""The verdict on a fit: a warning for each figure of its summary that should worry a reader.

The thresholds are this project's own rules of thumb. They choose what is said, and change no map.
A warning has no full stop at its end, for the page and the tables add their own.
"""

from typing import Any

import numpy as np

from lfibids.io.outputs.bundle_tables import BundleFit
from lfibids.quality.reliability import CountReliability, count_reliability

WHITE_MATTER = "white-matter voxels"

# The data.
# A share of the voxels with tissue. The sound scans of docs/validation/real-scans.md have a poor
# fit in at most 7% of any tissue.
_MOST_FLAGGED_SHARE = 0.1
# The median S0/σ. Below this, noise hides many crossings, although the networks still apply.
_LOW_SNR = 10
# The median of residual RMS over σ, which is about 1 when the model and σ are right. The white
# matter of docs/validation/real-scans.md has 0.86 to 0.98, and denoised data with the raw σ have
# 0.38. At these limits the residuals' variance is about half or twice the noise's.
_LOW_MISFIT = 0.7
_HIGH_MISFIT = 1.4
# A share of a prior's range. No estimate can leave the range, so a truth beyond it shows as a
# median this near to either end.
_PRIOR_EDGE_SHARE = 0.08
_EDGE_CHECKED_PARAMETERS = ("da", "depar", "awf", "t2in", "t2ex")

# The simulations.
# The share of two-fiber voxels that get the right count. Below this, most crossings are miscounted.
# docs/validation/real-scans.md has 0.51 to 0.66 on the anatomy of sound scans.
_LEAST_CROSSING_SENSITIVITY = 0.4
# The share of the voxels with a reported count that truly have it. Among one, two and three fibers,
# a guess is right a third of the time. This is little better.
_LEAST_COUNT_PRECISION = 0.4
# A count that no more than this share of the scan's voxels have is too rare to warn of.
_COMMON_COUNT_SHARE = 0.05
# Coverage may fall short of the HDR's level by a tolerance, which is a probability, plus some
# binomial standard errors. Those are many, because the worst of all parameters and counts is
# judged. With the right count, only the networks' own error is tolerated.
_RIGHT_COUNT_COVERAGE_TOLERANCE = 0.02
_RIGHT_COUNT_STANDARD_ERRORS = 4
# Where the count may be wrong, intervals hold less well, so only a gross shortfall is reported.
_ANY_COUNT_COVERAGE_TOLERANCE = 0.1
_ANY_COUNT_STANDARD_ERRORS = 3

# The networks. The shipped ones saw few tables with more weighted shells than this, most of them
# with fewer volumes than this. docs/validation/protocols.md measures what they lose on a Cartesian
# table.
_MANY_SHELLS = 6
_SMALL_SHELL_VOLUMES = 10

# The bundles, in shares of a bundle's points.
# One of two fibers lies within 35° of any axis in a third of voxels.
_CHANCE_FOLLOWED_SHARE = 0.35
# A well-registered atlas is followed at about three quarters of its points in a real head: the
# median bundle has 0.72 to 0.82 in docs/validation/bundles.md.
_LEAST_MEDIAN_FOLLOWED_SHARE = 0.6
# With less than this inside the mask, a profile leaves out most of its bundle.
_MOSTLY_INSIDE_SHARE = 0.5


def region_of(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the "name" and the number of "voxels" of the region that the summary describes."""
    # An older summary names no region, and always describes white matter.
    return summary.get("Region", {"name": WHITE_MATTER, "voxels": summary["WhiteMatterVoxels"]})


def concerns(summary: dict[str, Any]) -> list[str]:
    """Return the run's own warnings, followed by those that its summary's figures call for.

    `summary` is as `read_summaries` gives it.
    """
    placement = summary["Placement"]
    return [
        *(placement.warnings if placement else []),
        *summary["Warnings"],
        *_region_concerns(summary),
        *_data_concerns(summary),
        *_prior_concerns(summary),
        *_simulation_concerns(summary),
        *_network_concerns(summary),
        *bundle_concerns(summary["Bundles"]),
    ]


def bundle_concerns(fits: list[BundleFit]) -> list[str]:
    """Warn of bundles that were skipped, are cut off, or do not lie along the scan's fibers."""
    used = [fit for fit in fits if np.isfinite(fit.followed)]
    skipped = [fit.bundle for fit in fits if not np.isfinite(fit.followed)]
    cut_off = [fit.bundle for fit in used if fit.inside < _MOSTLY_INSIDE_SHARE]
    not_followed = [fit.bundle for fit in used if fit.followed < _CHANCE_FOLLOWED_SHARE]

    warnings = []
    if used:
        median_followed = np.median([fit.followed for fit in used])
        if median_followed < _LEAST_MEDIAN_FOLLOWED_SHARE:
            warnings.append(
                f"THE BUNDLES FIT BADLY. A fiber follows only {median_followed:.0%} of the median "
                "bundle. Check that they are registered to this scan, and check its gradient table"
            )
            # The fault is then the scan's or the registration's, so no bundle is singled out.
            not_followed = []
    for fault, bundles in (
        ("Skipped, as empty, unreadable or outside the scan", skipped),
        ("Mostly outside the scan, and used only where they are inside", cut_off),
        ("Followed by a fiber no more than chance would have it", not_followed),
    ):
        if bundles:
            warnings.append(f"{fault}: {', '.join(bundles)}")
    return warnings


def _region_concerns(summary: dict[str, Any]) -> list[str]:
    """Warn of a scan that has no fiber, or too little white matter."""
    region = region_of(summary)
    share_with_fibers = sum(summary["Counts"][1:])
    if not (region["voxels"] and share_with_fibers):
        return [
            "No voxel has a fiber that can be described. Check the mask, the table and the prior"
        ]
    if region["name"] != WHITE_MATTER:
        return [
            f"Only {summary['WhiteMatterVoxels']} voxels look like white matter. If this is no "
            "adult brain in vivo, check that the prior suits it"
        ]
    return []


def _data_concerns(summary: dict[str, Any]) -> list[str]:
    """Warn of many flagged voxels, a low SNR, and residuals that do not match σ."""
    snr = summary["SNR"]
    misfit = summary["Misfit"]
    warnings = []
    if summary["Flagged"] > _MOST_FLAGGED_SHARE:
        warnings.append(
            f"{summary['Flagged']:.0%} of voxels are flagged. See where, in the map of flags"
        )
    if snr is not None and snr < _LOW_SNR:
        warnings.append("The signal-to-noise ratio is low, so crossings will often be missed")
    if misfit is not None and misfit > _HIGH_MISFIT:
        warnings.append("The model fits worse than the noise explains, so intervals are too narrow")
    # Denoising by lfibids itself is expected to leave small residuals.
    has_small_residuals = misfit is not None and misfit < _LOW_MISFIT
    if has_small_residuals and summary["Model"]["Parameters"]["Denoise"] == "none":
        warnings.append(
            "Residuals are well below σ. That is right for denoised data; else σ is too high"
        )
    return warnings


def _prior_concerns(summary: dict[str, Any]) -> list[str]:
    """Warn of each parameter whose median lies at an end of its prior's range."""
    warnings = []
    for name in _EDGE_CHECKED_PARAMETERS:
        median = summary["WhiteMatter"].get(name)
        if median is None:
            continue
        low, high = summary["Quantities"][name]["range"]
        distance_to_edge = min(median - low, high - median)
        if distance_to_edge < _PRIOR_EDGE_SHARE * (high - low):
            warnings.append(
                f"The median {name} is {median:.3g}, at the edge of the prior's range of "
                f"{low:g} to {high:g}. The truth may lie beyond it: give a wider --prior"
            )
    return warnings


def _simulation_concerns(summary: dict[str, Any]) -> list[str]:
    """Warn of wrong counts, and of intervals that miss, in voxels simulated like the scan's."""
    level = summary["Model"]["Parameters"]["HDRLevel"]
    warnings = []
    crossing_sensitivity = summary["Calibration"]["2"]["pcp"]
    if crossing_sensitivity < _LEAST_CROSSING_SENSITIVITY:
        warnings.append(
            f"At this protocol and noise level, only {crossing_sensitivity:.0%} of simulated "
            "two-fiber crossings get the right count. Many a single fiber in the maps will be a "
            "crossing"
        )
    # This coverage is over the voxels that got the right count.
    for count, scores in summary["Calibration"].items():
        worst_coverage = min(scores["coverage"].values(), default=level)
        chance = _RIGHT_COUNT_STANDARD_ERRORS * _binomial_standard_error(level, scores["fibers"])
        if worst_coverage < level - _RIGHT_COUNT_COVERAGE_TOLERANCE - chance:
            warnings.append(f"In simulations of {count}-fiber voxels, intervals miss too often")
    for row in count_reliability(summary):
        if row.voxel_share > _COMMON_COUNT_SHARE:
            warnings += _reported_count_concerns(row, level)
    return warnings


def _reported_count_concerns(row: CountReliability, level: float) -> list[str]:
    """Warn if a reported count is often wrong, or its intervals hold far less than `level`."""
    warnings = []
    if row.precision is not None and row.precision < _LEAST_COUNT_PRECISION:
        warnings.append(
            f"{row.voxel_share:.0%} of these voxels have a count of {row.fiber_count}. That "
            f"count is true in only {row.precision:.0%} of the simulated voxels that get it, "
            "which is little better than chance. Trust it only where nfibers_prob is high"
        )
    chance = _ANY_COUNT_STANDARD_ERRORS * _binomial_standard_error(level, row.reported_voxels)
    least_coverage = level - _ANY_COUNT_COVERAGE_TOLERANCE - chance
    if row.worst_coverage is not None and row.worst_coverage < least_coverage:
        warnings.append(
            f"Where simulated voxels are given {row.fiber_count} fibers, rightly or not, "
            f"intervals of {row.worst_parameter} hold in only {row.worst_coverage:.0%}"
        )
    return warnings


def _binomial_standard_error(probability: float, trials: int) -> float:
    return (probability * (1 - probability) / max(trials, 1)) ** 0.5


def _network_concerns(summary: dict[str, Any]) -> list[str]:
    """Warn if the shipped networks were used on a table of many small shells."""
    shell_sizes = summary["Protocol"]["sizes"][1:]  # without b=0
    is_shipped = summary["Model"]["Parameters"].get("TrainingEffort") == 0
    looks_cartesian = (
        len(shell_sizes) > _MANY_SHELLS and np.median(shell_sizes) < _SMALL_SHELL_VOLUMES
    )
    if not (is_shipped and looks_cartesian):
        return []
    return [
        f"This table has {len(shell_sizes)} small shells, as a Cartesian one does. On such a "
        "table, the shipped networks' errors in zin and awf are 13 to 18% larger than they need "
        "be. Fit the whole study with --training-effort 1, which trains once, for a few minutes"
    ]
