"""Using the code that was compiled when a container image was built."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def precompiled() -> Iterator[None]:
    """Give Numba a copy of the cache in LFIBIDS_COMPILED: it reads none that it cannot write to."""
    source = os.environ.get("LFIBIDS_COMPILED")
    if not source or "NUMBA_CACHE_DIR" in os.environ:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="lfibids-", ignore_cleanup_errors=True) as folder:
        os.environ["NUMBA_CACHE_DIR"] = shutil.copytree(source, os.path.join(folder, "numba"))
        os.environ.setdefault("MPLCONFIGDIR", folder)
        # The cache is tied to a CPU model, so the image's is built for all that have AVX2.
        if {"avx2", "fma", "bmi2"} <= set(Path("/proc/cpuinfo").read_text().split()):
            os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")
        yield
