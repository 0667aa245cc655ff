"""Disks that are full, protected, shared or on a network."""

import errno
import mmap
import os
import subprocess
import time
from pathlib import Path

import pytest

from qspin_cli import InputError
from qspin_cli.storage import result_files, safety
from qspin_cli.storage.result_files import read_results

from support.work import QSPIN

SOLVE = ("solve", "c.yaml", "--compare", "none", "-o", "r.h5")
OTHER = (*SOLVE, "--set", "g=0.2")
TWO_DAYS_AGO = time.time() - 2 * 24 * 3600


@pytest.fixture(autouse=True)
def _solved(qspin):
    Path("c.yaml").write_text("g: 0.1\ntime: {stop: 3, points: 4}")
    qspin(*SOLVE)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def assert_both_results_and_nothing_else():
    assert sorted(map(str, Path().iterdir())) == ["c.yaml", "r.h5", "r.previous.h5"]
    assert "g: 0.2" in read_results(Path("r.h5"))[0].spec
    assert "g: 0.1" in read_results(Path("r.previous.h5"))[0].spec


def write(path):
    with safety.replacing(Path(path)) as temporary:
        temporary.write_text("new")


def refuse(*arguments, **options):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("hard_links", [True, False])
def test_another_task_does_not_sweep_away_an_old_result_that_is_being_kept(
    qspin, monkeypatch, hard_links
):
    os.utime("r.h5", (TWO_DAYS_AGO, TWO_DAYS_AGO))
    replace = Path.replace

    def just_after_another_task(self, target):
        if target.name != "other":
            write("other")
            Path("other").unlink()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", just_after_another_task)
    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    qspin(*OTHER)
    assert_both_results_and_nothing_else()


def test_only_what_a_killed_run_left_is_swept_away():
    made = int(TWO_DAYS_AGO)
    left = [Path(f".a.h5.{made}-0f.qspin-tmp"), Path(".a.h5.0123456789ab.qspin-tmp")]
    in_use = Path(f".b.h5.{made}-0f.qspin-tmp")  # as by a shard that has run for two days
    for path in (*left, in_use):
        path.touch()
    for path in left:
        os.utime(path, (made, made))
    write("other")
    assert list(Path().glob(".*")) == [in_use]


@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [
        (os, "link", errno.EEXIST),
        (os, "mkdir", errno.EEXIST),
        (Path, "replace", errno.ENOENT),
        (Path, "replace", errno.EACCES),
        (Path, "rename", errno.ENOENT),
        (os, "unlink", errno.ENOENT),
        (os, "rmdir", errno.ENOENT),
    ],
)
def test_a_call_that_reports_failure_after_it_succeeded(qspin, monkeypatch, owner, name, number):
    call = getattr(owner, name)

    def as_on_nfs(*arguments, **options):
        call(*arguments, **options)
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(owner, name, as_on_nfs)
    qspin(*OTHER)
    assert_both_results_and_nothing_else()


def test_a_rename_that_did_fail_is_not_taken_for_a_success(monkeypatch):
    def lost(self, target):
        self.unlink()
        raise OSError(errno.ENOENT, "No such file or directory", str(self))

    monkeypatch.setattr(Path, "replace", lost)
    with pytest.raises(OSError, match=r"'r\.h5'"):
        write("r.h5")


def test_reading_needs_no_mmap(qspin, monkeypatch):
    monkeypatch.setattr(mmap, "mmap", refuse)
    qspin(*OTHER)
    assert_both_results_and_nothing_else()


def test_garbled_text_is_found_across_two_blocks(monkeypatch):
    data = bytearray(Path("r.h5").read_bytes())
    heap = data.index(b"GCOL")
    data[heap + 16 : heap + 512] = bytes(496)
    Path("r.h5").write_bytes(data)
    for inside in (0, 1, 7, 8, 20):
        monkeypatch.setattr(result_files, "_BLOCK", heap + inside)
        with pytest.raises(InputError, match="garbled"):
            read_results(Path("r.h5"))


def test_a_disk_that_fails_to_read_does_not_make_a_shard_damaged(qspin, monkeypatch):
    shard = ("solve", "c.yaml", "--shard", "0/1", "-o", "part0.h5")
    qspin(*shard)
    before = files()

    def stale(raw):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(result_files, "_check_text_heaps", stale)
    for command in (shard, ("merge", "part0.h5", "-o", "all.h5")):
        assert qspin(*command, status=1).stderr == "error: part0.h5: Stale file handle\n"
    assert files() == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (SOLVE, "r.h5"),
        ((*SOLVE, "--force"), "r.h5"),
        (OTHER, "r.h5"),
        ((*SOLVE, "--set", "g=0.3"), "r.previous.h5"),
        ((*SOLVE, "--shard", "0/2"), "r.shard-0-of-2.h5"),
        (("export", "r.h5", "-o", "r.csv"), "r.csv"),
    ],
)
def test_a_write_protected_file_is_refused_before_the_work(qspin, monkeypatch, command, name):
    qspin(*(OTHER if "previous" in name else command))
    Path(name).chmod(0o444)
    before = files()
    monkeypatch.setattr("qspin_cli.running.runner.Runner.part", lambda *_: pytest.fail("it ran"))
    assert f"{name}: is write-protected" in qspin(*command, status=2).stderr
    assert files() == before


def test_a_file_that_is_protected_during_the_work_is_kept():
    before = files()
    with pytest.raises(InputError, match="write-protected"), safety.replacing(Path("r.h5")) as new:
        new.touch()
        Path("r.h5").chmod(0o444)
    assert files() == before


@pytest.mark.skipif(os.name != "posix", reason="uses the sticky bit")
def test_a_file_of_another_user_in_a_sticky_folder_is_refused(folder, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    safety.check_writable(Path("r.h5"))
    folder.chmod(0o1777)
    with pytest.raises(InputError, match="another user's"):
        safety.check_writable(Path("r.h5"))


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (OTHER, "r.h5"),
        ((*SOLVE, "--shard", "0/2"), "r.shard-0-of-2.h5"),
        (("export", "r.h5", "-o", "r.csv"), "r.csv"),
        (("plot", "r.h5", "-o", "r.png"), "r.png"),
        (("init", "case1"), "case1.yaml"),
    ],
)
def test_a_full_disk_names_the_file(qspin, monkeypatch, command, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = files()
    monkeypatch.setattr(os, "fsync", full)
    assert f"error: {name}: No space left on device; make" in qspin(*command, status=1).stderr
    assert files() == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_standard_output_gets_one_message():
    with Path("/dev/full").open("w") as full:
        run = subprocess.run([*QSPIN, "export", "r.h5"], stdout=full, stderr=subprocess.PIPE)
    assert run.returncode == 1
    assert run.stderr.startswith(b"error: standard output: ") and run.stderr.count(b"\n") == 1
