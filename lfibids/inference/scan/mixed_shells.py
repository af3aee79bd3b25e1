"""Whether the volumes of each shell really share one b-value, and the shells are in order.

Volumes of two b-values that are written as one fall into a brighter and a darker group, as they do
after a step in the scanner's gain. But a gain darkens every voxel by the same factor, whereas a
higher b darkens a voxel in proportion to its diffusivity. With each voxel's attenuation
a = -log(S/S0), and its log ratio r of the brighter group to the darker, the *elasticity*

    (slope of r on a) · mean(a) / mean(r)

is 0 for a gain and 1 for Gaussian diffusion. The test is this project's own.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.stats import linregress

from lfibids.inference.scan.missing_values import zero_filled
from lfibids.phrases import listed
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import real_harmonics

# As a log ratio: the least difference between groups of volumes that is blamed on b. It is that of
# b=1000 and 1200 in tissue, and well above what an imperfect gradient makes.
_LEAST_LEVEL_DIFFERENCE = 0.12
# A group of fewer volumes is left to the search for outliers.
_FEWEST_VOLUMES_A_GROUP = 3
# Real shells that are written as one have an elasticity of 0.44 or more. In scans without motion,
# gains have one under 0.32.
_LEAST_ELASTICITY = 0.35
# In standard errors, of the slope from zero.
_LEAST_SLOPE_Z = 10.0
# Tissue and its borders with CSF are used: voxels whose attenuation lies between these percentiles.
# Pure CSF is left out, since it lies on the noise floor at any b.
_ATTENUATION_PERCENTILES = (5, 70)
_FEWEST_VOXELS = 100
# Groups that take turns more often than this are no runs that were joined.
_MOST_GAIN_STEPS = 5


class WrongBvalues(NamedTuple):
    """What shows that the b-values are not those of the volumes."""

    evidence: str  # as a sentence
    is_certain: bool  # false if a step in gain, with motion, could look the same


def find_wrong_bvalues(
    protocol: Protocol, signal: np.ndarray, numbers: np.ndarray
) -> WrongBvalues | None:
    """Look for a shell that holds two b-values, and then for two shells that are swapped.

    `signal` is a sample of the voxels, (voxel, volume), and `numbers` are the volumes' numbers.
    """
    signal = zero_filled(signal)
    brightness = signal.mean(1)
    if len(signal) < _FEWEST_VOXELS or not np.median(brightness) > 0:
        return None
    # The darkest voxels are background, and the floor keeps a lost or negative value finite.
    is_foreground = brightness > 0.3 * np.median(brightness)
    relative = (signal[is_foreground] / brightness[is_foreground, None]).clip(0.03)
    levels = np.log(relative.mean(0))
    log_signal = np.log(relative)

    members = [np.flatnonzero(protocol.shell == s) for s in range(len(protocol.shell_sizes))]
    written = [f"b={1000 * bval:.0f}" for bval in protocol.shell_bvals]
    suspects = []  # each has the brighter volumes, the darker ones, and what to say of them
    for shell, volumes in enumerate(members):
        # Many a scan has only one true b=0 volume.
        fewest_brighter = _FEWEST_VOLUMES_A_GROUP if shell else 1
        if len(volumes) >= fewest_brighter + _FEWEST_VOLUMES_A_GROUP:
            # Where most fibers are parallel, the levels also follow the direction.
            harmonics = _harmonics(protocol, volumes)
            smooth = harmonics @ np.linalg.lstsq(harmonics, levels[volumes])[0]
            darker = volumes[_darker_group(levels[volumes] - smooth, fewest_brighter)]
            evidence = (
                f"Of the {len(volumes)} volumes that are written as {written[shell]}, "
                f"{len(darker)} are darker than the others, and the more so where water diffuses "
                f"faster, as at a higher b: volumes {listed(list(map(str, numbers[darker])))} "
                "(from 0)"
            )
            suspects.append((np.setdiff1d(volumes, darker), darker, evidence))
    bvals, shapes, echoes = protocol.shells
    for lower, higher in permutations(range(1, len(members)), 2):
        is_alike = shapes[lower] == shapes[higher] and echoes[lower] == echoes[higher]
        if is_alike and bvals[lower] < bvals[higher]:
            evidence = (
                f"The volumes at {written[higher]} are brighter than those at {written[lower]}"
            )
            suspects.append((members[higher], members[lower], evidence))

    for brighter, darker, evidence in suspects:
        differs = levels[brighter].mean() - levels[darker].mean() > _LEAST_LEVEL_DIFFERENCE
        if differs and _darkens_by_diffusion(protocol, log_signal, brighter, darker):
            return WrongBvalues(evidence, not _could_be_gain(protocol, levels, brighter, darker))
    return None


def _could_be_gain(
    protocol: Protocol, levels: np.ndarray, brighter: np.ndarray, darker: np.ndarray
) -> bool:
    """Whether the groups lie in time as runs with two gains would.

    Motion between such runs can mimic an elasticity. But a gain lasts, and it also darkens the
    volumes of other shells that lie among the darker group.
    """
    volumes = np.union1d(brighter, darker)
    is_darker = np.isin(volumes, darker)
    if np.count_nonzero(np.diff(is_darker)) > _MOST_GAIN_STEPS:
        return False
    # A run starts with its b=0 volumes, so each volume goes with the next of the two groups.
    following = np.searchsorted(volumes, np.arange(len(protocol))).clip(max=len(volumes) - 1)
    among_darker = is_darker[following]
    differences = []
    for shell in np.setdiff1d(protocol.shell, protocol.shell[volumes]):
        bright, dark = (levels[(protocol.shell == shell) & (among_darker == x)] for x in (0, 1))
        if len(bright) and len(dark):
            differences.append(np.median(bright) - np.median(dark))
    own_difference = levels[brighter].mean() - levels[darker].mean()
    return not differences or bool(np.mean(differences) > own_difference / 2)


def _darker_group(levels: np.ndarray, fewest_brighter: int) -> np.ndarray:
    """Return the indices of the lower `levels`, by the split with least variance within it."""
    count = len(levels)
    order = levels.argsort()
    sizes = np.arange(_FEWEST_VOLUMES_A_GROUP, count - fewest_brighter + 1)
    sums = (levels[order] - levels.mean()).cumsum()[sizes - 1]
    variance_between = sums**2 / (sizes * (count - sizes))
    return np.sort(order[: sizes[variance_between.argmax()]])


def _darkens_by_diffusion(
    protocol: Protocol, log_signal: np.ndarray, brighter: np.ndarray, darker: np.ndarray
) -> bool:
    """Whether the `darker` volumes lose much signal, and more where the attenuation is higher."""
    # The groups have different directions, so each voxel's anisotropy is regressed out.
    volumes = np.concatenate([brighter, darker])
    design = np.column_stack([np.isin(volumes, brighter), _harmonics(protocol, volumes)])
    ratio = log_signal[:, volumes] @ np.linalg.pinv(design)[0]

    is_weighted = protocol.weighted[volumes[0]]
    log_s0 = log_signal[:, ~protocol.weighted if is_weighted else brighter].mean(1)
    attenuation = log_s0 - log_signal[:, volumes if is_weighted else protocol.weighted].mean(1)
    low, high = np.percentile(attenuation, _ATTENUATION_PERCENTILES)
    used = (attenuation > low) & (attenuation < high)
    if not used.any() or ratio[used].mean() < _LEAST_LEVEL_DIFFERENCE:
        return False
    # A higher b darkens all tissue, and motion only some slices.
    if np.percentile(ratio[used], 15) < 0.3 * ratio[used].mean():
        return False
    line = linregress(attenuation[used], ratio[used])
    elasticity = line.slope * attenuation[used].mean() / ratio[used].mean()
    return bool(elasticity > _LEAST_ELASTICITY and line.slope > _LEAST_SLOPE_Z * line.stderr)


def _harmonics(protocol: Protocol, volumes: np.ndarray) -> np.ndarray:
    """Return (volume, function) harmonics up to degree 4, as far as each has two volumes."""
    columns = [np.ones(len(volumes))]
    for degree in (2, 4):
        if protocol.directional[volumes].all() and len(volumes) >= (degree + 1) * (degree + 2):
            columns.append(real_harmonics(protocol.bvecs[volumes], degree))
    return np.column_stack(columns)
