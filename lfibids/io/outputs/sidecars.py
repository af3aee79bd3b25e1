"""What each map's JSON sidecar says, after BEP016."""

import hashlib
from pathlib import Path
from typing import Any
from urllib.parse import quote

from lfibids.inference.core.flags import MEANINGS
from lfibids.inference.fibers.odf import ODF_DEGREE
from lfibids.inference.stages import replicates_of
from lfibids.io.inputs.bids import description_of
from lfibids.io.inputs.record import Record
from lfibids.io.inputs.scans import Scan
from lfibids.physics.model import Model
from lfibids.settings import USUAL_BOOTSTRAP, Settings
from lfibids.training.archive import Trained
from lfibids.version import __version__

FORMAT_VERSION = 3
# Each format only adds to the one before. The fits of format 1 are all of revision 1, and the
# bundles' features of format 2 are only from points that a fiber follows.
KNOWN_FORMATS = (1, 2, 3)
PAPER = "https://doi.org/10.1016/j.media.2025.103537"

_FLAG_BITS = "; ".join(f"{bit}: {meaning}" for bit, meaning in MEANINGS.items())
_PLAIN = {
    "nfibers": ("The number of fibers", "1"),
    "nfibers_prob": ("The probability of 0, 1, 2 and 3 fibers", "1"),
    "dir": ("Each fiber's axis, as three unit vectors in scanner RAS", "1"),
    "fandir": (
        "The axis along which each fiber spreads most, as three unit vectors in scanner RAS",
        "1",
    ),
    "dr": ("The share of bootstrap replicates in which each fiber is detected", "1"),
    "ad": ("Each fiber's angular dispersion over bootstrap replicates", "rad"),
    "s0": ("The signal without diffusion weighting, in image units", "arbitrary"),
    "sigma": ("The noise's standard deviation, in image units", "arbitrary"),
    "misfit": ("Residual RMS over sigma: near 1 where the model explains the data", "1"),
    "flags": (f"The sum of these bits. {_FLAG_BITS}", "1"),
    "odf": ("The fiber orientation distribution, in which every fiber has the same mass", "1/sr"),
}
_SUMMARIES = {
    "mean": "The posterior mean of the {}",
    "map": "The {} of the sample with the highest posterior density",
    "hdrlow": "The lower bound of the highest density region of the {}",
    "hdrhigh": "The upper bound of the highest density region of the {}",
    "hdrsize": "The length of the highest density region of the {}, as a share of its range",
    "hdrmodes": "The number of intervals in the highest density region of the {}",
    "voxel": "The posterior mean of the {}, over the voxel's fibers",
    "samples": "Posterior samples of the {}, along the last axis",
}
_SCANNER = {"EncodingAxis": 3, "Reference": "xyz"}
_AXES = _SCANNER | {"Type": "unit3vector", "AntipodalSymmetry": True}
_ENCODINGS = {
    "dir": _AXES,
    "fandir": _AXES,
    "odf": _SCANNER
    | {"Type": "sh", "SphericalHarmonicBasis": "mrtrix3", "SphericalHarmonicDegree": ODF_DEGREE},
}


def provenance(scan: Scan, record: Record, trained: Trained, settings: Settings) -> dict[str, Any]:
    """What all of a fit's sidecars share: enough to repeat it."""
    model, method, noise = trained.networks.model, settings.method, settings.noise
    sigma = _source(scan, noise.sigma) if isinstance(noise.sigma, Path) else noise.sigma
    atlas = settings.outputs.atlas
    parameters = {
        "Name": model.name,
        "Revision": model.revision,
        "Prior": model.ranges,
        "Samples": method.samples,
        "Bootstrap": USUAL_BOOTSTRAP if method.bootstrap is None else method.bootstrap,
        "BootstrapStopsEarly": replicates_of(model, method) is None,
        "HDRLevel": method.hdr_level,
        "RandomSeed": method.seed,
        "NoiseModel": record.noise_model,
        "NoiseModelReason": record.noise_reason,
        "NoiseEstimator": noise.estimator if sigma is None else "given",
        "NoiseSigma": sigma,
        "NoiseGain": round(record.noise_gain, 3),
        "Denoised": noise.denoised,
        "Denoise": noise.denoise,
        "Repair": noise.repair,
        "B0Threshold": settings.selection.b0_threshold,
        "BValueScaling": settings.selection.bvalue_scaling,
        "GradientFrames": [series.frame for series in scan.series],
        "Shells": (1000 * record.protocol.shell_bvals).round(1).tolist(),
        "ShellSizes": record.protocol.shell_sizes.tolist(),
        "ShellShapes": record.protocol.shells.shapes.round(3).tolist(),
        "ShellEchoTimes": record.protocol.shells.echoes.round(3).tolist()
        if record.protocol.relaxes
        else None,
        "GradDev": _source(scan, scan.grad_dev) if scan.grad_dev else None,
        "Atlas": atlas and {"Name": atlas.name, "Space": atlas.space},
        "TrainingEffort": trained.effort,
        "NetworkFile": trained.path.name,
        "NetworkFingerprint": trained.fingerprint,
    }
    return {
        "Model": {"Description": model.description, "URL": PAPER, "Parameters": parameters},
        "Sources": [_source(scan, path) for path in scan.files],
        "SourceDigest": source_digest(scan),
        "Preprocessed": scan.preprocessed,
        "Warnings": list(dict.fromkeys([*scan.notes, *record.notes])),
        "SoftwareVersion": __version__,
        "FormatVersion": FORMAT_VERSION,
    }


def source_digest(scan: Scan) -> str:
    """Tells the scan's images from others wherever they are moved, without reading all of them."""
    digest = hashlib.sha256()
    for series in scan.series:
        with series.dwi.open("rb") as file:
            file.seek((size := series.dwi.stat().st_size) // 2)
            digest.update(str(size).encode() + file.read(2**20))
    return digest.hexdigest()[:16]


def context_of(scan: Scan) -> dict[str, Any]:
    """What the input says of itself, for the report."""
    metadata, keys = scan.series[0].metadata, ("Manufacturer", "ManufacturersModelName", "EchoTime")
    return {
        "Dataset": str(description_of(scan.root).get("Name", ""))[:300] if scan.root else "",
        "Acquisition": {key: str(metadata[key])[:300] for key in keys if key in metadata},
    }


def describe(model: Model, name: str) -> dict[str, Any]:
    """The fields that belong to one map, named `param` or `param_desc`."""
    encoding: dict[str, Any] = {"OrientationEncoding": _ENCODINGS.get(name, {"Type": "scalar"})}
    if name in _PLAIN:
        return {"Description": _PLAIN[name][0], "Units": _PLAIN[name][1]} | encoding
    param, desc = name.split("_")
    quantity = model.quantities[param]
    text = _SUMMARIES[desc].format(quantity.description)
    if desc == "voxel":
        text += ": their sum" if quantity.additive else ": their mean by weight"
    elif param in model.fiber_quantities:
        text += ". The fourth axis runs over fibers, by falling mean zin"
    if desc == "samples":
        encoding["BootstrapAxis"] = 4 if param in model.fiber_quantities else 3
    units = "1" if desc in ("hdrsize", "hdrmodes") else quantity.units
    return {"Description": text, "Units": units, "Range": list(quantity.range)} | encoding


def _source(scan: Scan, path: Path) -> str:
    """A BIDS URI into a dataset of `DatasetLinks`, or else a file URI."""
    if scan.root and path.is_relative_to(scan.root):
        return f"bids:{scan.link}:{quote(path.relative_to(scan.root).as_posix())}"
    return path.absolute().as_uri()
