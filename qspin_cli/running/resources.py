"""How many cores this process may use."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from qspin_cli.case.problems import InputError
from qspin_cli.storage.shards import Shard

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


# --shard: which part of the work is this process's, and what its file is called.

_MOST_SHARDS = 1_000_000  # a larger N is taken for a slip


def parse_shard(text: str, environment: Mapping[str, str]) -> Shard:
    """The shard that I/N or auto stands for."""
    if text == "auto":
        return _from_slurm(environment)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip(), re.ASCII)
    if not match or not int(match[1]) < int(match[2]) <= _MOST_SHARDS:
        raise InputError(
            f"--shard {text}: expected I/N with I from 0 to N − 1, such as 0/8, or auto"
        )
    return Shard(int(match[1]), int(match[2]))


def _from_slurm(environment: Mapping[str, str]) -> Shard:
    """This task's shard. QSPIN_ARRAY names the whole array if only a part is resubmitted."""
    task, first, last, step, size = (
        environment.get(f"SLURM_ARRAY_TASK_{name}", "")
        for name in ("ID", "MIN", "MAX", "STEP", "COUNT")
    )
    if whole := environment.get("QSPIN_ARRAY"):
        if not (match := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?", whole)):
            raise InputError(
                f"QSPIN_ARRAY={whole}: expected the whole array as FIRST-LAST or FIRST-LAST:STEP"
            )
        first, last, step, size = match[1], match[2], match[3], ""
    if not last and size.isdecimal():
        first = first or "0"
        last = (
            str(int(first) + (int(size) - 1) * int(step or 1)) if (first + step).isdecimal() else ""
        )
    if not all(value.isdecimal() for value in (task, first, last, step or "1", size or "1")):
        raise InputError(
            "--shard auto: this is not a task of a Slurm array; submit with sbatch --array=0-7, or"
            " give --shard I/N"
        )
    stride, span, gaps = int(step or 1) or 1, int(last) - int(first), int(size or 1) - 1
    if stride == 1 and 0 < gaps < span and span % gaps == 0:
        stride = span // gaps  # Slurm gives a list such as 1,3,5 the step 1
    (index, misfit), count = divmod(int(task) - int(first), stride), span // stride + 1
    if misfit or not 0 <= index < count or int(size or count) != count:
        raise InputError(
            f"--shard auto: the array's tasks are not evenly spaced from {first} to {last}; use a"
            " range such as --array=0-7, or when resubmitting some tasks, name the whole range as"
            " in QSPIN_ARRAY=0-7"
        )
    return Shard(index, count, int(first), stride)


def shard_path(output: Path, shard: Shard, named_by_hand: bool) -> Path:
    """A shard's file: the output with the shard's number, unless a user's name has it already."""
    if named_by_hand and shard.index in map(int, re.findall(r"\d+", output.stem)):
        return output
    return output.with_name(f"{output.stem}.shard-{shard.index}-of-{shard.count}{output.suffix}")
