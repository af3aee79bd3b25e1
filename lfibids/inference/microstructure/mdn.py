"""The mixture density network: a Gaussian mixture over one fiber's view of its voxel.

Its variables are the probits of the model's unit coordinates, so no sample can leave the prior's
support. They run: the voxel's own coordinates, the two shares that give the fibers' weights, the
fiber's coordinates. Within a component each variable is normal given those before it.
"""

from typing import NamedTuple

import numpy as np
import torch

from lfibids.inference.core.mlp import Mlp
from lfibids.inference.microstructure.features import FAN_FEATURES, FEATURES
from lfibids.physics.model import MAX_FIBERS, Coordinates, Model, shares_from_weights

COMPONENTS = 6


class Mixture(NamedTuple):
    """z[d] = mean[d] + sum over e < d of slope[d, e] (z[e] - mean[e]) + exp(log_sd[d]) ε.

    Shapes are (..., component) and (..., component, variable); `slopes` packs the rows of the
    strict lower triangle.
    """

    log_weight: torch.Tensor
    mean: torch.Tensor
    log_sd: torch.Tensor
    slopes: torch.Tensor


def shared_variables(model: Model) -> int:
    return model.voxel_coordinates + MAX_FIBERS - 1


def variables(model: Model) -> int:
    return shared_variables(model) + model.fiber_coordinates


def unused_variables(model: Model, count: int) -> list[int]:
    of_voxel, of_fiber = model.unused(count)
    return [*of_voxel, *(shared_variables(model) + i for i in of_fiber)]


def mdn_network(model: Model) -> Mlp:
    size = variables(model)
    inputs = FEATURES + FAN_FEATURES * model.fans
    return Mlp(inputs, COMPONENTS * (1 + size * (size + 3) // 2), width=256, depth=4)


def unpack(outputs: torch.Tensor, size: int) -> Mixture:
    outputs = outputs.unflatten(-1, (COMPONENTS, -1))
    logit, mean, log_sd, slopes = outputs.split([1, size, size, size * (size - 1) // 2], -1)
    return Mixture(logit[..., 0].log_softmax(-1), mean, log_sd.clamp(-7, 2), slopes)


def log_density(mixture: Mixture, z: torch.Tensor) -> torch.Tensor:
    """For z (voxel, variable), up to a constant. NaN marks a variable that the voxel lacks."""
    present = (~z.isnan()).to(z.dtype)[:, None]
    offset = (z.nan_to_num()[:, None] - mixture.mean) * present
    row, column = torch.tril_indices(z.shape[1], z.shape[1], -1, device=z.device)
    identity = torch.eye(z.shape[1], device=z.device)
    expected = (mixture.slopes * (offset @ identity[:, column])) @ identity[row]
    standard = (offset - expected) * torch.exp(-mixture.log_sd)
    each = ((0.5 * standard**2 + mixture.log_sd) * present).sum(-1)
    return (mixture.log_weight - each).logsumexp(-1)


def probit(coordinate: np.ndarray) -> np.ndarray:
    signed = torch.from_numpy(2 * coordinate - 1).clamp_(-1 + 1e-6, 1 - 1e-6)
    return signed.erfinv_().mul_(2**0.5).numpy()


def encode(model: Model, at: Coordinates, order: np.ndarray) -> np.ndarray:
    """(voxel, fiber, variable) the variables of known coordinates, from each fiber's viewpoint."""
    size, fibers = at.weights.shape
    shares = np.full((size, fibers, MAX_FIBERS - 1), np.nan, np.float32)
    shares[..., : fibers - 1] = shares_from_weights(
        at.weights[np.arange(size)[:, None, None], order], model.least_weight
    )
    voxel = np.repeat(at.voxel[:, None], fibers, axis=1)
    return probit(np.concatenate([voxel, shares, at.fiber], axis=2))
