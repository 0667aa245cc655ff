"""What a cluster gives this process: its cores, and its shard of a Slurm array."""

import glob
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from qspin_cli.case.problems import InputError
from qspin_cli.storage.shards import Shard, read_shard

_PROCESS = Path("/proc/self")

_MOST_SHARDS = 1_000_000  # more are taken for a slip


def granted_cores() -> int:
    """The cores that the affinity mask, Slurm and the control groups' quotas all allow."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    with suppress(KeyError, ValueError, ArithmeticError, IndexError):
        counts.append(_slurm_cores(os.environ))
    with suppress(OSError, ValueError):
        counts += [quota for group in _control_groups() if (quota := _quota(group))]
    return max(1, min(counts))


def _slurm_cores(environment: Mapping[str, str]) -> int:
    """The cores that this task has asked for, or else its share of those that its node has."""
    if asked := environment.get("SLURM_CPUS_PER_TASK"):
        return int(asked)
    # The tasks on each of the step's nodes. "2(x3),1" stands for 2, 2, 2, 1.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if layout := [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]:
        here = layout[int(environment.get("SLURM_NODEID", 0))]
    else:
        tasks, nodes = (int(environment.get(f"SLURM_STEP_NUM_{n}", 1)) for n in ("TASKS", "NODES"))
        here = math.ceil(tasks / nodes)
    return int(environment["SLURM_CPUS_ON_NODE"]) // here


def _control_groups() -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose quotas also bind."""
    own = {}
    for line in (_PROCESS / "cgroup").read_bytes().strip(b"\n").split(b"\n"):
        _, controllers, path = os.fsdecode(line).split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROCESS / "mountinfo").read_bytes().strip(b"\n").split(b"\n"):
        mount, _, system = os.fsdecode(line).partition(" - ")
        root, folder = map(_unescaped, mount.split(" ")[3:5])
        if (group := own.get(system.partition(" ")[0])) and group.is_relative_to(root):
            inner = group.relative_to(root)
            yield from (Path(folder, level) for level in (inner, *inner.parents))


def _unescaped(path: str) -> str:
    """A path of mountinfo, where a space, a tab, a new line and a backslash stand in octal."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path)


def _quota(group: Path) -> int | None:
    """A group's limit in cores. None is written 'max' in version 2 of the groups, and -1 in 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return None


def parse_shard(text: str, environment: Mapping[str, str]) -> Shard:
    """The shard that I/N, auto or auto:ARRAY stands for."""
    if text.partition(":")[0] == "auto":
        return _shard_of_task(text, environment)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip(), re.ASCII)
    if not match or not int(match[1]) < int(match[2]) <= _MOST_SHARDS:
        raise InputError(
            f"--shard {text}: expected I/N with I from 0 to N − 1, such as 0/8, or auto"
        )
    return Shard(int(match[1]), int(match[2]))


def named_array(text: str, environment: Mapping[str, str]) -> str:
    """The whole array, if --shard or QSPIN_ARRAY names it. Slurm tells only of what was sent."""
    return text.partition(":")[2] or environment.get("QSPIN_ARRAY", "")


def _shard_of_task(text: str, environment: Mapping[str, str]) -> Shard:
    task, first, last, step, size = (
        environment.get(f"SLURM_ARRAY_TASK_{name}", "")
        for name in ("ID", "MIN", "MAX", "STEP", "COUNT")
    )
    whole = named_array(text, environment)
    given = [value for value in (first, last, step, size) if value]
    if not (task.isdecimal() and (whole or last or size) and all(map(str.isdecimal, given))):
        raise InputError(
            "--shard auto: this is not a task of a Slurm array; submit with sbatch --array=0-7, or"
            " give --shard I/N"
        )
    if whole:
        array = _listed_array(whole, f"--shard {text}" if whole in text else f"QSPIN_ARRAY={whole}")
    else:
        start, stride, gaps = int(first or 0), int(step or 1) or 1, int(size or 1) - 1
        span = int(last) - start if last else gaps * stride
        if stride == 1 and 0 < gaps < span and span % gaps == 0:
            stride = span // gaps  # Slurm gives a list such as 1,3,5 the step 1
        array = range(start, start + span + 1, stride)
        if int(task) not in array or int(size or len(array)) != len(array):
            raise InputError(
                f"--shard auto: the array's tasks are not evenly spaced from {start} to {last}; use"
                " a range such as --array=0-7, or when resubmitting some tasks, name the whole"
                " range as in --shard auto:0-7 or QSPIN_ARRAY=0-7"
            )
    if int(task) not in array:
        raise InputError(f"--shard auto: task {task} is not in the whole array, {whole}")
    return Shard(array.index(int(task)), len(array), array.start, array.step)


def _listed_array(text: str, origin: str) -> range:
    """The tasks of an array as sbatch --array takes it, such as 0-15%4, 10-30:5 or 1,3,5."""
    items = re.sub(r"%\d+$", "", text.strip()).split(",")
    found = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7})(?::0*([1-9]\d*))?)?", item) for item in items]
    runs = [range(int(m[1]), int(m[2] or m[1]) + 1, int(m[3] or 1)) for m in found if m]
    if all(found) and all(runs) and sum(map(len, runs)) <= _MOST_SHARDS:
        tasks = sorted({task for run in runs for task in run})
        array = range(tasks[0], tasks[-1] + 1, tasks[1] - tasks[0] if tasks[1:] else 1)
        if list(array) == tasks:
            return array
    raise InputError(
        f"{origin}: expected the whole array with evenly spaced tasks, such as 0-15, 0-15%4,"
        " 10-30:5 or 1,3,5"
    )


def shard_path(output: Path, shard: Shard, named_by_hand: bool = False) -> Path:
    """A shard's file: the output with the shard's number, unless a user's name has it already."""
    if named_by_hand and shard.index in map(int, re.findall(r"\d+", output.stem)):
        return output
    return output.with_name(f"{output.stem}.shard-{shard.index}-of-{shard.count}{output.suffix}")


def doubt_about_array(shard: Shard, output: Path, run: str) -> str | None:
    """A warning if this array, which nobody named, may be a resubmitted part of a larger one.

    Its tasks would then share out the whole run among themselves. Raises InputError where that is
    all but certain: for a lone task that cannot be an array's first, and for a task whose shard
    is missing from a larger array of the same `run`.
    """
    task, larger = shard.array[shard.index], _larger_array(shard, output, run)
    if not larger and shard.count > 1:
        return None
    doubt = (
        f"--shard auto: this array would compute the whole run in {shard.count}"
        f" task{'s' * (shard.count > 1)}; if it repeats a part of a larger one, name that as in"
        f" --shard auto:{larger.array_text if larger else '0-15'} (sbatch --export=NONE drops"
        f" QSPIN_ARRAY), and if not, give --shard auto:{shard.array_text}"
    )
    if shard.count == 1 and task > 1:
        raise InputError(doubt)
    if larger:
        try:
            read_shard(shard_path(output, Shard(larger.array.index(task), larger.count)))
        except InputError:
            raise InputError(doubt) from None
    return doubt


def _larger_array(shard: Shard, output: Path, run: str) -> Shard | None:
    """A shard of this run whose array holds all the tasks of this one's, by the files here."""
    pattern = f"{glob.escape(output.stem)}.shard-*-of-*[0-9]{glob.escape(output.suffix)}"
    seen = {f"{shard.count}{output.suffix}"}  # one readable file for each number of shards will do
    for path in sorted(output.parent.glob(pattern)):
        if (ending := path.name.rpartition("-")[2]) not in seen:
            with suppress(InputError):
                file = read_shard(path)
                if file.run == run and set(shard.array) < set(file.shard.array):
                    return file.shard
                seen.add(ending)
    return None
