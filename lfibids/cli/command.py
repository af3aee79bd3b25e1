"""What every command does around its own work."""

import argparse
import atexit
import gc
import logging
import sys
from collections.abc import Callable

from lfibids.cli.container import precompiled
from lfibids.cli.options import Parser
from lfibids.errors import explain
from lfibids.logs import start_logging

_INTERRUPTED = 130
_YOUNG_OBJECTS = 50_000


def run_command(
    parser: Parser, work: Callable[[argparse.Namespace], int], arguments: list[str] | None
) -> int:
    """Parse, run, and turn a fault into one message and its exit code."""
    start_logging(0)
    if arguments is None:
        # Imports make a million lasting objects. Collecting among them would cost a second.
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    try:
        options = parser.parse(sys.argv[1:] if arguments is None else arguments)
        start_logging(getattr(options, "verbose", 0))
        with precompiled():
            return work(options)
    except KeyboardInterrupt:
        logging.getLogger(__name__).error("Interrupted. The same command resumes the run")
        return _INTERRUPTED
    except Exception as error:
        if not (known := explain(error)):
            raise
        logging.getLogger(__name__).error("%s", known)
        return known.exit_code
