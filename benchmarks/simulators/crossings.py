"""People whose anatomy varies, for many studies in memory. It shares no code with the product.

A (along x) and B are 60 mm long and 14 mm wide, in grey matter. A ventricle runs beside one end of
A. Streamlines fill each person's own bundle, as tracking would. Person `number` has the same random
draws under every `Traits`, so two pools differ by the traits alone.
"""

from dataclasses import dataclass, field
from functools import cache

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.simulators.referee import S0, unit
from benchmarks.simulators.tissue import AFFINE, Scanner, camino, typical

SHAPE = (34, 34, 3)
MIDDLE = nib.affines.apply_affine(AFFINE, (np.array(SHAPE) - 1) / 2)
PLACE = nib.affines.apply_affine(AFFINE, np.argwhere(np.ones(SHAPE))) - MIDDLE
UP = np.array([0, 0, 1.0])
BRIGHTNESS = {"grey": 1.2, "csf": 2.0}  # at b=0, over white matter


@dataclass(frozen=True)
class Traits:
    # Anatomy and acquisition: none of these changes any microstructure.
    width: float = 14.0  # mm; people vary by 8%
    angle: float = 70.0  # degrees; people vary by 4
    gap: float = 2.0  # mm from A's edge to the ventricle; people vary by 0.5
    trim: float = 0.0  # mm missing from one end of A's streamlines; each end varies by 1.5
    blur: float = 0.0  # mm FWHM, before the noise
    snr: float = 30.0
    spread: float = 1.0  # multiplies the variation of tissue between people
    anatomy: float = 1.0  # multiplies the variation of anatomy between people
    third: bool = False  # a bundle along z passes through the crossing
    camino: bool = False  # Monte Carlo kernels; `awf` is then the packing fraction
    session: int = 0  # another session has new noise and a new place on the grid
    # Disease.
    change: dict = field(default_factory=dict)  # of kernel parameters
    where: str = "crossing"  # of A; or "A" for all of it; or "both" for all of both bundles
    edema: float = 0.0  # free water added in the crossing
    loss: float = 0.0  # the share of A that turns to isotropic tissue in the crossing


def _edge(distance: np.ndarray) -> np.ndarray:
    """The share of a 2 mm voxel that is inside, from the distance of its centre to the edge."""
    return (distance / 2 + 0.5).clip(0, 1)


@cache
def _greys(scanner: Scanner) -> np.ndarray:
    return scanner.grey(np.random.default_rng(0), 2000)


@cache
def _camino_fit(scanner: Scanner) -> tuple:
    """Cubics in the packing fraction through the Monte Carlo kernels at D = 2.0."""
    p = {"da": np.zeros(3000)}
    kernels = camino(np.random.default_rng(0), scanner, p)
    own = np.isclose(p["da"], 2.0)
    fit = np.linalg.lstsq(np.vander(p["awf"][own], 4), kernels[own].reshape(own.sum(), -1))[0]
    return fit, kernels.shape[1:]


def _kernel(scanner: Scanner, p: dict, traits: Traits) -> np.ndarray:
    if not traits.camino:
        return scanner.kernel(p)
    fit, shape = _camino_fit(scanner)
    return (np.vander(p["awf"], 4) @ fit).reshape(-1, *shape)


def person(scanner: Scanner, number: int, traits: Traits) -> tuple:
    """(voxel, volume) the noisy signal in the mask; the mask; each bundle's streamlines."""
    rng, size = np.random.default_rng([1, number]), len(PLACE)
    visit = np.random.default_rng([2, number, traits.session])
    own = traits.anatomy * rng.normal(size=8)
    centre = np.r_[visit.uniform(-1, 1, 2), 0] * min(traits.anatomy, 1)
    place, turn = PLACE - centre, np.radians(traits.angle + 4 * own[0])
    axes = {"A": np.array([1.0, 0, 0]), "B": np.array([np.cos(turn), np.sin(turn), 0])}
    half = dict(zip(axes, traits.width / 2 * (1 + 0.08 * own[1:3]), strict=False))
    ends = dict(zip(axes, [-28, 28] + 1.5 * own[3:7].reshape(2, 2).clip(-2, 2), strict=False))
    ends["A"][0] += traits.trim
    inside, lines, mask = {}, {}, np.zeros(size, bool)
    for name, axis in axes.items():
        across = np.cross(UP, axis)
        inside[name] = _edge(half[name] - abs(place @ across))
        mask |= abs(place @ across) < half[name] + 4
        offsets = half[name] * (np.arange(12) - 5.5) / 6
        along = np.linspace(*ends[name], 57)[:, None] * axis
        lines[name] = [
            MIDDLE + centre + s * across + 1.5 * (-1) ** i * UP + along
            for i, s in enumerate(offsets)
        ]
    crossing = inside["A"] * inside["B"]
    if traits.third:
        axes["C"], inside["C"] = UP, _edge(10 - np.linalg.norm(place[:, :2], axis=1))

    white = np.max(list(inside.values()), 0)
    gap = max(traits.gap + 0.5 * own[7], 0)
    csf = np.minimum(_edge(place[:, 1] - half["A"] - gap) * _edge(-12 - place[:, 0]), 1 - white)
    grey = _greys(scanner)[rng.integers(2000, size=size)]
    signal = (BRIGHTNESS["grey"] * (1 - white - csf))[:, None] * grey
    balance = rng.normal(1, 0.08) * np.exp(rng.normal(0, 0.3, size))
    weights = {k: x * {"A": balance, "B": 1 / balance, "C": 1}[k] for k, x in inside.items()}
    fw = rng.normal(rng.normal(0.04, 0.01 * traits.spread), 0.02, size).clip(0, 1)
    for name, axis in axes.items():
        usual = {key: x[0] for key, x in typical(rng, 1, 0.22 * traits.spread).items()}
        p = typical(rng, size, 0.4, usual)
        if name == "A" or traits.where == "both":
            for key, amount in traits.change.items():
                p[key] = p[key] + amount * (inside["B"] if traits.where == "crossing" else 1)
        moved = unit(axis + rng.normal(0, 0.04, (size, 3)))
        fan = unit(
            np.cross(moved, (UP if name != "C" else axes["A"]) + rng.normal(0, 0.5, (size, 3)))
        )
        share = white * weights[name] / np.maximum(sum(weights.values()), 1e-9)
        if name == "A":
            lost = share * traits.loss * inside["B"]
            signal, share = signal + lost[:, None] * grey, share - lost
        at = share > 0
        p = {key: x[at] for key, x in p.items()}
        bundle = scanner.bundle(
            _kernel(scanner, p, traits), moved[at], fan[at], p["narrow"], p["wide"]
        )
        signal[at] += share[at, None] * bundle
    fw = (fw + traits.edema * crossing)[:, None]
    signal = (1 - fw) * signal + (
        fw * (1 - csf[:, None]) + BRIGHTNESS["csf"] * csf[:, None]
    ) * scanner.water()
    if traits.blur:
        sigma = traits.blur / 2.355 / 2
        signal = gaussian_filter(signal.reshape(*SHAPE, -1), (sigma,) * 3 + (0,), mode="nearest")
        signal = signal.reshape(size, -1)
    sigma = 1 / (traits.snr * visit.uniform(0.85, 1.15))
    real, imaginary = sigma * visit.standard_normal((2, *signal.shape), np.float32)[:, mask]
    return np.float32(S0 * np.hypot(signal[mask] + real, imaginary)), mask.reshape(SHAPE), lines
