"""Taking turns with other jobs."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

logger = logging.getLogger(__name__)

# Jobs of several people share a store, and a lock is taken by opening its file for writing.
_FOR_EVERYONE = 0o666


@contextmanager
def locked(path: Path, activity: str) -> Iterator[None]:
    """The kernel holds the lock for its process, so a killed job leaves none behind."""
    with ExitStack() as stack:
        lock = FileLock(path, mode=_FOR_EVERYONE)
        try:
            _wait_until(lambda: _acquire(lock), path, activity)
            stack.callback(lock.release)
        except PermissionError:
            if not os.path.exists(path):
                raise
            _lock_a_colleagues_file(stack, path, activity)
        yield


def _wait_until(acquire: Callable[[], bool], path: Path, activity: str) -> None:
    if not acquire():
        logger.info("Waiting for another job that %s (%s)", activity, path)
        while not acquire():
            time.sleep(0.5)


def _lock_a_colleagues_file(stack: ExitStack, path: Path, activity: str) -> None:
    """Reading is enough for `flock`, except on NFS. Where it is not, the job goes on unlocked: all
    files are written atomically, so it risks only doing some work twice."""
    import fcntl  # Windows has none, and never comes here

    def acquire() -> bool:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    try:
        file = stack.enter_context(path.open("rb"))
        _wait_until(acquire, path, activity)
    except OSError as error:
        logger.warning(
            "Cannot lock %s (%s), so this job will not wait for others. Have its owner delete it",
            path,
            error.strerror,
        )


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
