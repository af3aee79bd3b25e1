"""Writing so that a final name never holds a half-written file."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial-"


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A hidden path beside `path`, for a file or a folder, that takes its place on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        if partial.is_dir() and path.is_dir():
            shutil.rmtree(path)
        os.replace(partial, path)
    except OSError as error:
        # A failed write() names no file, and the partial name would mean nothing to the user.
        if error.filename is None or Path(error.filename).is_relative_to(partial):
            error.filename = str(path)
        raise
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> Path:
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
    return path
