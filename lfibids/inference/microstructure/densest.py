"""Each voxel's densest posterior sample, and its mean prediction.

The series of a fan is long, and the Rician likelihood is dear. So all samples are first ranked
with a short series and a Gaussian likelihood, against a signal from which the mean prediction's
finer terms and its noise floor have been taken. Only the best of them get the exact likelihood.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.fibers.design import Design
from lfibids.inference.microstructure.likelihood import log_likelihood
from lfibids.physics.model import Model, Parameters
from lfibids.physics.rician import noise_floor
from lfibids.physics.series import evaluate_series, term_indices

FINALISTS = 8
_AVERAGED = 8  # samples whose finer terms stand for all samples'
_SHORT = (4, 2)  # the terms and orders of the short series
_ORDERS = 3  # of the exact one: beyond these, a fan adds under 0.001 of S0


class Data(NamedTuple):
    """Some voxels' fibers, their S/S0 in every volume, and their σ/S0."""

    directions: np.ndarray
    fan_axes: np.ndarray | None
    signal: np.ndarray
    noise: np.ndarray


def densest(
    model: Model,
    design: Design,
    data: Data,
    parameters: Parameters,
    log_prior: np.ndarray,
    finalists: int = FINALISTS,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of (voxel, sample, ...) `parameters` is densest; the mean of the samples' signals, each
    at its best scale; and the mean S/S0 of the reference shell."""
    protocol, shells = design.protocol, design.protocol.shells
    terms, orders = model.terms(shells), min(model.orders, _ORDERS)

    def likelihood(series: np.ndarray, orders: int, signal: np.ndarray, rician: bool) -> tuple:
        return log_likelihood(
            protocol,
            series,
            data.directions,
            signal,
            data.noise,
            rician=rician,
            fan_axes=data.fan_axes,
            orders=orders,
        )

    if not model.fans or finalists >= log_prior.shape[1]:
        series = model.series(parameters, shells, terms, orders)
        density, predicted = likelihood(series, orders, data.signal, design.rician)
        return (density + log_prior).argmax(1), predicted, series[..., 0, 0].mean(1).sum(1)

    short = model.series(parameters, shells, *_SHORT)
    whole = model.series(
        {k: x[:, :_AVERAGED] for k, x in parameters.items()}, shells, terms, orders
    ).mean(1)
    order, degree = term_indices(terms, orders)
    coarse = (degree < _SHORT[0]) & (order < _SHORT[1])
    whole[..., coarse] = mean = short.mean(1)
    geometry = data.directions, protocol.bvecs, protocol.shell, data.fan_axes
    usual, rough = (
        evaluate_series(whole, *geometry, orders),
        evaluate_series(mean, *geometry, _SHORT[1]),
    )
    scale = ((usual * data.signal).sum(1) / (usual**2).sum(1))[:, None]
    usual, fine = scale * usual, scale * (usual - rough)
    floor = noise_floor(usual, data.noise) if design.rician else 0
    plain = (data.signal - fine - floor).astype(np.float32)
    density, predicted = likelihood(short, _SHORT[1], plain, False)

    best = np.argpartition(-(density + log_prior), finalists, axis=1)[:, :finalists]
    rows = np.arange(len(best))[:, None]
    series = model.series({k: x[rows, best] for k, x in parameters.items()}, shells, terms, orders)
    exact = likelihood(series, orders, data.signal, design.rician)[0] + log_prior[rows, best]
    return best[rows[:, 0], exact.argmax(1)], predicted + fine, mean[..., 0, 0].sum(1)
