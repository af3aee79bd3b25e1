"""Running a graph, and turning its failures back into errors that a user can act on."""

import errno
import json
import multiprocessing
import os
import re
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from lfibids.interfaces.base import FAILURE  # isort: skip  (first: it keeps Nipype off the network)
from nipype.pipeline.plugins import MultiProcPlugin

from lfibids.errors import LfibidsError, StorageError, explain
from lfibids.logs import start_logging

KILLED = (
    "a worker process was killed, most often for want of memory. Give the job more, or lower "
    "--nprocs; the same command resumes where it stopped"
)


class Plugin(NamedTuple):
    """One of Nipype's execution plugins, with its arguments."""

    name: str
    arguments: dict[str, Any]


IN_PROCESS = Plugin("Linear", {})


def run_graph(workflow: Any, folder: Path, plugin: Plugin, verbosity: int) -> list[LfibidsError]:
    """Run `workflow` under `folder`. Nodes that do not depend on a failed one still run."""
    workflow.base_dir, own = str(folder), folder / workflow.name
    workflow.config["execution"] = {
        "crashdump_dir": str(own),
        "crashfile_format": "txt",
        "remove_unnecessary_outputs": "false",
        "create_report": "false",
        "poll_sleep_duration": 0.2 if plugin.name == "MultiProc" else 2,
    }
    for stale in own.rglob(FAILURE):
        stale.unlink()
    try:
        if plugin.name == "MultiProc":
            workflow.run(plugin=_SafeMultiProc(plugin.arguments, verbosity))
        else:
            # The schedulers' plugins name their jobs by it, and a clean environment has none.
            os.environ.setdefault("LOGNAME", "lfibids")
            workflow.run(plugin=plugin.name, plugin_args=plugin.arguments)
    except Exception as error:
        return _recorded_failures(own) or [_diagnose(error, own)]
    return []


def _recorded_failures(folder: Path) -> list[LfibidsError]:
    errors = []
    for path in sorted(folder.rglob(FAILURE)):
        try:
            exit_code, message = json.loads(path.read_text())
        except ValueError:
            continue  # a full disk cut it short
        errors.append(LfibidsError(message))
        errors[-1].exit_code = exit_code
    return errors


def _diagnose(error: Exception, folder: Path) -> LfibidsError:
    text = f"{error} {error.__cause__ or ''}"
    if re.search(rf"\[Errno ({errno.ENOSPC}|{errno.EDQUOT}|{errno.EFBIG})\]", text):
        return StorageError(
            f"the disk of {folder} or of the output is full. Free some space and run again"
        )
    if KILLED in text:
        return LfibidsError(KILLED)
    return explain(error) or LfibidsError(f"a stage failed; its files are in {folder}.\n{text}")


def _start_worker(verbosity: int) -> None:
    start_logging(verbosity)  # from this module, so that Nipype is imported first


class _SafeMultiProc(MultiProcPlugin):
    """MultiProc waits for ever on a worker that was killed. This fails that worker's nodes."""

    def __init__(self, arguments: dict[str, Any], verbosity: int) -> None:
        super().__init__(arguments)
        self._verbosity = verbosity
        self._renew_pool()

    def _renew_pool(self) -> None:
        context = multiprocessing.get_context("forkserver")  # a fork hangs after torch's threads
        self.pool = ProcessPoolExecutor(self.processors, context, _start_worker, (self._verbosity,))

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            return self._watched(node, updatehash)
        except BrokenProcessPool:
            self._renew_pool()
            return self._watched(node, updatehash)

    def _watched(self, node: Any, updatehash: bool) -> int:
        task = super()._submit_job(node, updatehash)

        def on_done(future: Any) -> None:
            if future.exception():
                self._taskresult[task] = {"result": None, "traceback": [KILLED], "taskid": task}

        self._task_obj[task].add_done_callback(on_done)
        return task

    def _async_callback(self, future: Any) -> None:
        if not future.exception():
            super()._async_callback(future)
