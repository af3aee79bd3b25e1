"""Public data for the benchmarks, taken from the wheels that ship it. None of it is ours.

`mdt_b1k_b2k` is Robbert Harms's example data of MDT (LGPL-3). The Camino signals are by Fick and
Wassermann, for dmipy (MIT). Other scans are looked for in LFIBIDS_SHARED.
"""

import hashlib
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("LFIBIDS_SHARED", ROOT.parent / "shared")) / "data"
CACHE = Path(os.environ.get("LFIBIDS_BENCHMARK_CACHE", ROOT / "scratch" / "data"))

_WHEELS = {
    "mdt": ("1.2.7", "8a3351be197a25a60c45cdbd97e88c13d39a15c0c4b08bdd06ef475fb3e9546a"),
    "dmipy": ("1.0.5", "93d2169975ad4eae03be36d7dfa1d96b22466f8192e322a3aa3e377c8d122b63"),
}
_MDT_FILES = {
    "dwi.nii.gz": "_example_slices_24_38.nii.gz",
    "mask.nii.gz": "_example_slices_24_38_mask.nii.gz",
    "dwi.bval": ".bval",
    "dwi.bvec": ".bvec",
}


def scan(name: str) -> Path | None:
    """The folder of a real scan; or a line that says it is missing, and None."""
    if name == "mdt_b1k_b2k":
        if not (CACHE / name / "dwi.bvec").exists():
            (CACHE / name).mkdir(parents=True, exist_ok=True)
            with _wheel("mdt") as wheel:
                for own, ending in _MDT_FILES.items():
                    content = wheel.read(f"mdt/data/mdt_example_data/b1k_b2k/b1k_b2k{ending}")
                    (CACHE / name / own).write_bytes(content)
        return CACHE / name
    if (SHARED / name).is_dir():
        return SHARED / name
    print(f"Skipping {name}: it is not in {SHARED}", flush=True)
    return None


def camino_signals() -> dict[str, np.ndarray]:
    """Monte Carlo walks among parallel cylinders along z, on HCP's table."""
    with _wheel("dmipy") as wheel:

        def read(name: str) -> np.ndarray:
            return np.loadtxt(wheel.open(f"dmipy/data/{name}.txt"))

        data = {name: read(f"gradient_tables/{name}_hcp_wu_minn") for name in ("bvals", "bvecs")}
        for key, stem in (("signal", "data"), ("fraction", "fractions")):
            data[key] = np.concatenate([read(f"camino/{stem}_camino_D{d}") for d in ("1_7", "2_0")])
    return data | {"diffusivity": np.repeat([1.7, 2.0], len(data["signal"]) // 2)}


def _wheel(package: str) -> zipfile.ZipFile:
    """Downloaded once, and never installed."""
    version, checksum = _WHEELS[package]
    if not list(CACHE.glob(pattern := f"{package}-{version}-*.whl")):
        options = ["--quiet", "--no-deps", "--only-binary", ":all:", "--dest", str(CACHE)]
        subprocess.run(
            [sys.executable, "-m", "pip", "download", *options, f"{package}=={version}"], check=True
        )
    path = next(CACHE.glob(pattern))
    if hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
        raise SystemExit(f"{path} does not have the expected checksum. Delete it, and run again")
    return zipfile.ZipFile(path)
