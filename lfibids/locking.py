"""Taking turns with other jobs."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

logger = logging.getLogger(__name__)


@contextmanager
def locked(path: Path, activity: str) -> Iterator[None]:
    """The kernel holds the lock for its process, so a killed job leaves none behind."""
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        logger.info("Waiting for another job that %s (%s)", activity, path)
        lock.acquire(poll_interval=0.5)
    try:
        yield
    finally:
        lock.release()
