"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def granted_cores() -> int:
    """The cores that the affinity mask, Slurm and the control groups' quotas all allow."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    # SLURM_CPUS_ON_NODE is for all the tasks of a step, which get one each unless they ask.
    alone = os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1"
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or (
        os.environ.get("SLURM_CPUS_ON_NODE", "") if alone else "1"
    )
    if slurm.isdecimal():
        counts.append(int(slurm))
    with suppress(OSError, ValueError):
        counts += [quota for group in _control_groups() if (quota := _quota(group))]
    return max(1, min(counts))


def _control_groups() -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose quotas also bind."""
    own = {}
    for line in (_PROCESS / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        root, folder = mount.split()[3:5]
        if (group := own.get(system.partition(" ")[0])) and group.is_relative_to(root):
            inner = group.relative_to(root)
            yield from (Path(folder, level) for level in (inner, *inner.parents))


def _quota(group: Path) -> int | None:
    """A group's limit in cores. None is written 'max' in version 2 of the groups, and -1 in 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return None
