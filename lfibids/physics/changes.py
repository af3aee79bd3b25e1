"""How a voxel's signal answers a small change in one thing about one of its bundles."""

import numpy as np

from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import Model, Parameters
from lfibids.physics.prior import Prior
from lfibids.physics.protocol import Protocol
from lfibids.physics.smbingham import FREE_WATER_T2

_KERNEL = ("da", "depar", "deperp", "awf", "odi", "fan", "t2in", "t2ex")
_STEP = 0.02  # of a parameter's range
_LEAST_REST = 0.05  # so that a lone bundle has something to give its share to
# Adult cortex: diffusivities in µm²/ms, the neurites' share of the signal, and T2 in ms.
_GREY_DIFFUSIVITIES = {"da": 2.0, "depar": 0.9, "deperp": 0.9}
_GREY_STICKS = 0.25
_GREY_T2 = 80.0


def kernel_changes(model: Model) -> list[str]:
    return [name for name in _KERNEL if name in model.fiber_quantities]


def isotropic_tissue_signal(model: Model, protocol: Protocol) -> np.ndarray:
    """(volume,) S/S0 of tissue with no direction, such as grey matter or a scar."""
    # Diffusivities follow the prior's range, so that this also suits fixed tissue.
    scale = model.prior.depar[1] / Prior().depar[1]
    kernel = {name: scale * value for name, value in _GREY_DIFFUSIVITIES.items()}
    kernel |= {"zin": _GREY_STICKS, "zex": 1 - _GREY_STICKS}
    if protocol.relaxes:
        kernel |= dict.fromkeys(("t2in", "t2ex"), _GREY_T2)
    parameters = {name: np.full((1, 1), value, np.float32) for name, value in kernel.items()}
    return _normalised(kernel_series(protocol.encoding, 1, parameters)[0, 0, :, 0], protocol)


def free_water_signal(model: Model, protocol: Protocol) -> np.ndarray:
    """(volume,) S/S0 of CSF."""
    decay = protocol.bvals * model.prior.free_water_diffusivity + protocol.echoes / FREE_WATER_T2
    return _normalised(np.exp(-decay), protocol)


def _normalised(signal: np.ndarray, protocol: Protocol) -> np.ndarray:
    return (signal / signal[~protocol.weighted].mean()).astype(np.float32)


def signal_slopes(
    model: Model,
    protocol: Protocol,
    parameters: Parameters,
    directions: np.ndarray,
    fan_axes: np.ndarray | None,
    own: np.ndarray,
) -> dict[str, np.ndarray]:
    """(voxel, volume) the slope of signal / reference signal with each change.

    `own` (voxel, fiber) marks one fiber. A kernel parameter changes in that fiber, or as
    `other_<name>` in all the others. `share` is that fiber's signal fraction, at the cost of all
    other tissue. `loss` is the signal fraction that it loses to isotropic tissue. `fw` displaces
    all tissue alike.
    """

    def signal(**changed: np.ndarray) -> np.ndarray:
        given = parameters | changed
        if "zstick" in given:  # the rest keeps its own sticks
            given["zstick"] = given["zstick"] + (given["zin"] - parameters["zin"]).sum(1)
        return model.signal(protocol, given, directions, fan_axes)

    weights, base, slopes = parameters["zin"] + parameters["zex"], signal(), {}
    for prefix, chosen in (("", own), ("other_", ~own)):
        for name in kernel_changes(model):
            step = _STEP * np.ptp(model.fiber_quantities[name].range)
            if name == "awf":
                moved = np.float32(step) * chosen * weights
                changed = {"zin": parameters["zin"] + moved, "zex": parameters["zex"] - moved}
            else:
                # deperp may not pass depar, so it steps down.
                step *= -1 if name == "deperp" else 1
                changed = {name: parameters[name] + np.float32(step) * chosen}
            slopes[prefix + name] = (signal(**changed) - base) / step if chosen.any() else 0 * base

    fw, zero = parameters.get("fw", np.zeros(len(base), np.float32))[:, None], 0 * base
    water = signal(fw=fw[:, 0] + 1) - base if "fw" in parameters else zero
    weight = (weights * own).sum(1, keepdims=True)
    fiber = signal(**{name: parameters[name] * (1 + own) for name in ("zin", "zex")}) - base
    others, left = base - fiber - fw * water, 1 - weight - fw
    if "rest" in parameters:
        more = {
            name: parameters[name] + _LEAST_REST * part
            for name, part in (("rest", 1), ("zstick", 0.3))
        }
        others, left = others + signal(**more) - base, left + _LEAST_REST
    slopes["share"] = np.where(
        left > 0.01, fiber / np.maximum(weight, 0.01) - others / np.maximum(left, 0.01), 0
    )
    isotropic = isotropic_tissue_signal(model, protocol)
    for prefix, chosen in (("", own), ("other_", ~own)):
        doubled = {name: parameters[name] * (1 + chosen) for name in ("zin", "zex")}
        lost = (signal(**doubled) - base) / (weights * chosen).sum(1, keepdims=True).clip(0.01)
        slopes[f"{prefix}loss"] = isotropic * lost[:, ~protocol.weighted].mean(1)[:, None] - lost
    if "fw" in parameters:
        slopes["fw"] = (water - base) / np.maximum(1 - fw, 0.01)

    reference = base[:, ~protocol.weighted].mean(1, keepdims=True)
    return {
        name: (slope - base * slope[:, ~protocol.weighted].mean(1, keepdims=True) / reference)
        / reference
        for name, slope in slopes.items()
    }
