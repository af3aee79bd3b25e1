"""Progress of a long stage: a bar on a terminal, and plain periodic lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

logger = logging.getLogger(__name__)


@contextmanager
def progress(
    label: str, total: int, unit: str, *, interval: float = 20.0
) -> Iterator[Callable[[int], object]]:
    """A function to call with each amount of work done."""
    if sys.stderr is not None and sys.stderr.isatty():
        with tqdm(desc=label, total=total, unit=f" {unit}", delay=1, leave=False) as bar:
            yield bar.update
        return
    start = last = time.monotonic()
    done = 0

    def advance(amount: int) -> None:
        nonlocal done, last
        done, now = done + amount, time.monotonic()
        if now - last >= interval and done < total:
            last, left = now, tqdm.format_interval((now - start) * (total - done) / done)
            logger.info("%s: %d of %d %s, about %s left", label, done, total, unit, left)

    yield advance
