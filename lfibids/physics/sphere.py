"""Axes on the sphere and functions of them."""

import numpy as np
from scipy.special import sph_harm_y


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale the last axis to length one. Zero vectors stay zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def axial_angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Radians between unit axes, for which a vector and its negative are the same."""
    return np.arctan2(
        np.linalg.norm(np.cross(first, second), axis=-1), np.abs((first * second).sum(-1))
    )


def hemisphere(count: int) -> np.ndarray:
    """`count` evenly spread axes: a Fibonacci lattice on the upper half sphere."""
    height = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height], -1)


def even_legendre(cosine: np.ndarray, terms: int) -> np.ndarray:
    """P_0, P_2, P_4, ... of `cosine`, along a new last axis."""
    return np.polynomial.legendre.legvander(cosine, 2 * terms - 2)[..., ::2]


def real_harmonics(axes: np.ndarray, degree: int) -> np.ndarray:
    """MRtrix's real harmonics of one degree at (N, 3) axes, for orders -degree to degree."""
    order = np.arange(-degree, degree + 1)
    polar = np.arccos(axes[:, 2:].clip(-1, 1))
    values = sph_harm_y(degree, np.abs(order), polar, np.arctan2(axes[:, 1:2], axes[:, :1]))
    return np.where(order < 0, values.imag, values.real) * np.where(order == 0, 1, np.sqrt(2))
