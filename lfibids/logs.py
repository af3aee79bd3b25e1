"""Where the commands' messages go."""

import logging
import sys


class _Formatter(logging.Formatter):
    def __init__(self, prefix: str) -> None:
        super().__init__(datefmt="%H:%M:%S")
        self.prefix = prefix

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno > logging.INFO else ""
        # File names and sidecars may hold control characters, which a terminal would obey.
        text = "".join(c if c.isprintable() or c == "\n" else "?" for c in super().format(record))
        return f"{self.formatTime(record, self.datefmt)} {level}{self.prefix}{text}"


def start_logging(verbosity: int, prefix: str = "") -> None:
    """Log to standard error. Verbosity 1 adds each stage's time, and 2 Nipype's own messages."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(prefix))
    logger = logging.getLogger("lfibids")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.DEBUG if verbosity else logging.INFO)
    for name in ("workflow", "interface", "utils"):
        logging.getLogger(f"nipype.{name}").disabled = verbosity < 2
