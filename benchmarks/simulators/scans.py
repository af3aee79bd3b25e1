"""A small head with known tissue and known noise, scanned and processed in the usual ways.

Tissue is a function of position, so the same head can be scanned on a tilted grid and resampled.
It shares no code with the package.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.simulators.referee import S0, unit
from benchmarks.simulators.tissue import TYPICAL, Scanner

BRIGHTNESS = {"white": 1.0, "grey": 1.25, "csf": 2.4}  # at b=0
ACQUISITIONS = ("raw", "partial Fourier", "zero-filled", "resampled", "motion", "realigned")
_TILT = Rotation.from_rotvec([0.07, -0.05, 0.09]).as_matrix()


class Scan(NamedTuple):
    image: np.ndarray  # (x, y, z, volume) magnitudes
    sigma: np.ndarray  # (x, y, z) the noise in a voxel of that image, away from the Rician floor


class Head:
    """Folded white matter with up to three bundles, under grey matter and CSF."""

    def __init__(self, scanner: Scanner, shape: tuple[int, int, int], seed: int) -> None:
        self.scanner, self.shape, self.seed = scanner, shape, seed
        self.middle = (np.array(shape) - 1) / 2
        self.grid = np.indices(shape).reshape(3, -1).T.astype(float)
        self.mask = self._depth(self.grid).reshape(shape) > 0
        self.clean, self.truth = self.at(self.grid)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The image (x, y, z, volume) whose voxels lie at `points`, and each voxel's truth."""
        rng, scanner = np.random.default_rng(self.seed), self.scanner

        def field(width: float) -> np.ndarray:
            values = ndimage.gaussian_filter(rng.normal(size=self.shape), width, mode="wrap")
            return ndimage.map_coordinates(values / values.std(), points.T, order=3, mode="nearest")

        depth = self._depth(points)
        folded = np.minimum(depth - 2.5, 2.0) + 2.0 * field(2.0)
        white = _edge(folded) * _edge(depth - 1.5)
        csf = np.minimum(np.maximum(_edge(-folded - 2.5), _edge(field(3.0) * 3 - 5)), 1 - white)
        grey = 1 - white - csf
        greys = scanner.grey(rng, 200)[rng.integers(200, size=len(points))]
        signal = BRIGHTNESS["grey"] * grey[:, None] * greys
        signal += BRIGHTNESS["csf"] * csf[:, None] * scanner.water()

        turn = Rotation.from_rotvec(0.7 * np.column_stack([field(4.0) for _ in range(3)]))
        crossing = np.radians(72 + 10 * field(4.0)).clip(np.radians(50), np.pi / 2)
        second = np.column_stack([np.cos(crossing), np.sin(crossing), 0 * crossing])
        axes = [turn.apply(axis) for axis in ([1.0, 0, 0], second, [0, 0, 1.0])]
        present = [1.0, _edge(3 * field(3.0)), _edge(3 * field(3.0) - 3)]
        weights = np.column_stack([share * np.exp(0.15 * field(2.0)) for share in present])
        weights *= (white / weights.sum(1))[:, None]

        bundles = []
        for axis, weight in zip(axes, weights.T, strict=True):
            p = {
                name: (mean + sd * (0.7 * field(3.0) + 0.3 * field(0.5))).clip(low, high)
                for name, (mean, sd, low, high) in TYPICAL.items()
            }
            p["wide"] = np.maximum(p["wide"], p["narrow"])
            fan = unit(np.cross(axis, turn.apply([0.3, 0.5, 0.8])))
            used = np.flatnonzero(weight > 0)
            for rows in np.array_split(used, 1 + len(used) // 2000):
                kernel = scanner.kernel({name: values[rows] for name, values in p.items()})
                bundle = scanner.bundle(
                    kernel, axis[rows], fan[rows], p["narrow"][rows], p["wide"][rows]
                )
                signal[rows] += weight[rows, None] * bundle
            bundles.append(p | {"zin": weight * p["awf"], "dir": axis})

        truth = {name: np.stack([one[name] for one in bundles], 1) for name in bundles[0]}
        truth["present"] = weights > 0
        # The count is only defined in pure white matter that has no faint bundle.
        truth["clear"] = (white > 0.99) & ((weights == 0) | (weights > 0.2)).all(1)
        image = S0 * signal * _edge(depth + 0.5)[:, None]
        return np.float32(image).reshape(*self.shape, -1), truth

    def noise(self, snr: float) -> np.ndarray:
        """(x, y, z) σ, which is higher in the middle than at the rim, as with a coil array."""
        radius = np.linalg.norm((self.grid / self.middle - 1)[:, :2], axis=1).reshape(self.shape)
        return S0 / snr * (1.15 - 0.3 * radius**2).clip(0.8)

    def scan(self, rng: np.random.Generator, snr: float, acquisition: str) -> Scan:
        if acquisition == "resampled":
            return self.resampled(self.tilted(rng, snr))
        moves = rng.uniform(-0.5, 0.5, (self.clean.shape[3], 3))
        image = _moved(self.clean, moves) if acquisition in ("motion", "realigned") else self.clean
        # Which lines of k-space were acquired, in each slice.
        kx, ky = np.meshgrid(*map(np.fft.fftfreq, self.shape[:2]), indexing="ij")
        acquired = {
            "partial Fourier": ky >= -0.25,
            "zero-filled": np.maximum(abs(kx), abs(ky)) <= 0.25,
        }.get(acquisition, np.ones(kx.shape, bool))
        sigma = self.noise(snr)
        noisy = _with_noise(rng, image, sigma / acquired.mean() ** 0.5)
        kspace = np.fft.fft2(noisy, axes=(0, 1)) * acquired[:, :, None, None]
        magnitudes = np.float32(abs(np.fft.ifft2(kspace, axes=(0, 1))))
        if acquisition != "realigned":
            return Scan(magnitudes, sigma)
        # Linear interpolation by d keeps d² + (1 - d)² of the variance, along each axis.
        kept = (moves**2 + (1 - abs(moves)) ** 2).prod(1)
        return Scan(_moved(magnitudes, -moves), sigma * kept.mean() ** 0.5)

    def tilted(self, rng: np.random.Generator, snr: float) -> Scan:
        """A raw scan on a grid that is turned by 7°."""
        image = self.at((self.grid - self.middle) @ _TILT.T + self.middle)[0]
        sigma = self.noise(snr)
        return Scan(np.float32(abs(_with_noise(rng, image, sigma))), sigma)

    def resampled(self, tilted: Scan, order: int = 1) -> Scan:
        """A tilted scan, interpolated onto the head's own grid."""
        points = ((self.grid - self.middle) @ _TILT + self.middle).T

        def resample(image: np.ndarray) -> np.ndarray:
            volumes = [
                ndimage.map_coordinates(volume, points, order=order, mode="mirror")
                for volume in np.moveaxis(image, 3, 0)
            ]
            return np.stack(volumes, 1).reshape(image.shape)

        noise = np.random.default_rng(0).normal(size=(*self.shape, 100)) * tilted.sigma[..., None]
        return Scan(resample(tilted.image), resample(noise).std(3))

    def _depth(self, points: np.ndarray) -> np.ndarray:
        """Voxels below the surface of a dome, which the lowest slice cuts."""
        radii = np.array([self.middle[0] - 1, self.middle[1] - 1, self.shape[2] - 1.5])
        centre = np.array([*self.middle[:2], 0])
        return (1 - np.linalg.norm((points - centre) / radii, axis=1)) * radii.min()


def write_table(stem: Path, directions: int, bvals: tuple[int, ...]) -> Path:
    """`directions` in all, dealt over the shells, with a b=0 volume before every sixteenth."""
    rng = np.random.default_rng(directions)
    height = (np.arange(directions) + 0.5) / directions
    turn, radius = np.arange(directions) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
    vectors = np.c_[radius * np.cos(turn), radius * np.sin(turn), height]
    rows = rng.permutation(np.c_[vectors, np.resize(bvals, directions)])
    rows = np.insert(rows, np.arange(0, directions, 16), 0, axis=0)
    stem.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(f"{stem}.bval", rows[None, :, 3], fmt="%g")
    np.savetxt(f"{stem}.bvec", rows[:, :3].T, fmt="%.6f")
    return stem


def _moved(image: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Each volume shifted by its row of `moves`, in voxels."""
    volumes = zip(np.moveaxis(image, 3, 0), moves, strict=True)
    return np.stack([ndimage.shift(x, move, order=1, mode="mirror") for x, move in volumes], 3)


def _with_noise(rng: np.random.Generator, image: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    real, imaginary = sigma[..., None] * rng.standard_normal((2, *image.shape), np.float32)
    return image + real + 1j * imaginary


def _edge(distance: np.ndarray) -> np.ndarray:
    """The share of a voxel that is inside, from its centre's distance to the edge in voxels."""
    return (distance + 0.5).clip(0, 1)
