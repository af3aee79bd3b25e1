"""A fit's summary, in plain words."""

from typing import Any

# An interval's size as a share of the prior's: up to here the data decide, and then the prior.
DETERMINED, NARROWED = 0.55, 0.8
_MOST_FLAGGED = 0.1
_LEAST_SNR = 10
_MISFITS = (0.7, 1.4)


def concerns(summary: dict[str, Any]) -> list[str]:
    """The run's warnings, and whatever in its figures should worry a reader."""
    found, snr, misfit = list(summary["Warnings"]), summary["SNR"], summary["Misfit"]
    parameters = summary["Model"]["Parameters"]
    if not summary["WhiteMatterVoxels"]:
        found.append("No voxel looks like white matter. Check the mask, the table and the prior")
    if summary["Flagged"] > _MOST_FLAGGED:
        found.append(
            f"{summary['Flagged']:.0%} of voxels are flagged. See where, in the map of flags"
        )
    if snr is not None and snr < _LEAST_SNR:
        found.append("The signal-to-noise ratio is low, so crossings will often be missed")
    if misfit is not None and misfit > _MISFITS[1]:
        found.append("The model fits worse than the noise explains, so intervals are too narrow")
    if misfit is not None and misfit < _MISFITS[0] and parameters["Denoise"] == "none":
        found.append(
            "Residuals are well below σ. That is right for denoised data; else σ is too high"
        )
    level = parameters["HDRLevel"]
    for count, result in summary["Calibration"].items():
        chance = 4 * (level * (1 - level) / max(result["fibers"], 1)) ** 0.5
        if min(result["coverage"].values(), default=level) < level - 0.02 - chance:
            found.append(f"In simulations of {count}-fiber voxels, intervals miss too often")
    return found


def knowledge(summary: dict[str, Any]) -> dict[str, dict[str, list[str]]]:
    """For each fiber count that white matter has, its parameters by what the data say of them."""
    sorted_out = {}
    for count, shares in summary["IntervalOverPrior"].items():
        known = {name: share for name, share in shares.items() if share is not None}
        if known:
            sorted_out[count] = {
                "determined": [name for name, x in known.items() if x <= DETERMINED],
                "narrowed": [name for name, x in known.items() if DETERMINED < x <= NARROWED],
                "prior": [name for name, x in known.items() if x > NARROWED],
            }
    return sorted_out
