"""What the job was given of the machine, which is often less than the machine has."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def available_cpus(cgroup: Path = _CGROUP) -> int:
    """The least of the CPU affinity, the cgroup's quota and the scheduler's allocation."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _groups(cgroup, "cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    limits += _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")
    return min(limits + _variable("NSLOTS") + _variable("NCPUS") + _variable("PBS_NP"))


def available_memory(cgroup: Path = _CGROUP) -> int:
    """Bytes: the least of the machine's memory, the cgroup's limit and Slurm's allocation."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _groups(cgroup, "memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    limits += [size * 2**20 for size in _variable("SLURM_MEM_PER_NODE")]
    cpus = _variable("SLURM_CPUS_ON_NODE") or [available_cpus(cgroup)]
    return min(limits + [size * 2**20 * cpus[0] for size in _variable("SLURM_MEM_PER_CPU")])


def _groups(cgroup: Path, controller: str) -> Iterator[Path]:
    """This process's control groups and their ancestors, in both versions' layouts."""
    yield from (cgroup, cgroup / controller)
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (cgroup / controllers / level for level in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _positive(words: list[str]) -> list[int]:
    return [int(word) for word in words] if all(w.isdigit() and int(w) for w in words) else []


def _numbers(path: Path) -> list[int]:
    """The file's numbers; none if it is missing or says "max" or -1 for no limit."""
    return _positive(_read(path).split())


def _variable(name: str) -> list[int]:
    return _positive(os.environ.get(name, "").split())
