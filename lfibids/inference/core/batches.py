"""Running a stage over many voxels, a batch at a time, on threads."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import torch
from threadpoolctl import threadpool_limits

Arrays = dict[str, np.ndarray]
"""Named arrays whose first axis runs over the same voxels."""

BATCH = 1024


def take(arrays: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> Arrays:
    return {name: np.asarray(array[rows]) for name, array in arrays.items()}


def join(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@contextmanager
def workers(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that each use one core: batches share out better than matrix products do."""
    before = torch.get_num_threads()
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        with threadpool_limits(1, "blas"):
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)


def map_batches(
    stage: Callable[[Arrays], Arrays],
    arrays: Mapping[str, np.ndarray],
    *,
    threads: int = 1,
    batch: int = BATCH,
    advance: Callable[[int], object] = lambda voxels: None,
) -> Arrays:
    """Apply `stage` to every batch and join the results. `advance` hears of each batch done."""
    voxels = len(next(iter(arrays.values())))
    spans = [slice(start, min(start + batch, voxels)) for start in range(0, voxels, batch)]
    joined: Arrays = {}
    with workers(threads) as pool:
        parts = pool.map(lambda span: stage(take(arrays, span)), spans)
        for span, part in zip(spans, parts, strict=True):
            for name, array in part.items():
                if name not in joined:
                    joined[name] = np.empty((voxels, *array.shape[1:]), array.dtype)
                joined[name][span] = array
            advance(span.stop - span.start)
    return joined
