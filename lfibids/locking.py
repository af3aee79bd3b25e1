"""Taking turns with other jobs."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

logger = logging.getLogger(__name__)


@contextmanager
def locked(path: Path, activity: str) -> Iterator[None]:
    """The kernel holds the lock for its process, so a killed job leaves none behind."""
    lock = FileLock(path)
    if not _acquire(lock):
        logger.info("Waiting for another job that %s (%s)", activity, path)
        while not _acquire(lock):
            time.sleep(0.5)
    try:
        yield
    finally:
        lock.release()


def _acquire(lock: BaseFileLock) -> bool:
    """Each try makes the file and its folder anew: a holder may remove both as it finishes."""
    try:
        lock.acquire(timeout=0)
    except Timeout:
        return False
    except FileNotFoundError:
        Path(lock.lock_file).parent.mkdir(parents=True, exist_ok=True)
        return False
    return True
