"""Builds a Linux wheel and a Windows wheel in dist/, both with the kernel, on Linux on x86-64.

The Windows kernel is cross-compiled with MinGW-w64 against Python's stable ABI, which needs nothing
from Windows: this Python's headers serve, and the import library is made from the names in use.
"""

import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MINGW = "x86_64-w64-mingw32-"
# What Python's headers need to know of 64-bit Windows.
PYCONFIG = """
#include <stdint.h>
#include <sys/types.h>
#define MS_WINDOWS 1
#define Py_ENABLE_SHARED 1
#define HAVE_DECLSPEC_DLL 1
#define HAVE_SSIZE_T 1
#define HAVE_WCHAR_H 1
#define NT_THREADS 1
#define SIZEOF_INT 4
#define SIZEOF_LONG 4
#define SIZEOF_LONG_LONG 8
#define SIZEOF_SIZE_T 8
#define SIZEOF_VOID_P 8
#define SIZEOF_WCHAR_T 2
#ifndef SSIZE_MAX
#define SSIZE_MAX INT64_MAX
#endif
"""
# GCC does not align Windows' stack for wide vectors, so no instruction may rely on that.
UNALIGNED = "-Wa,-muse-unaligned-vector-move"


def run(*command, **options):
    arguments = [str(part) for part in command]
    return subprocess.run(
        arguments, check=True, text=True, stdout=subprocess.PIPE, **options
    ).stdout


def require_vector_code(module, objdump):
    """A compiler that ignores the targets would leave only the slow baseline, without a word."""
    code = run(objdump, "-d", module)
    for registers, name in (("%ymm", "AVX2"), ("%zmm", "AVX-512")):
        if not re.search(rf"vfmadd\w+ .*{registers}", code):
            sys.exit(f"{module.name} has no {name} kernel; build it with GCC or Clang")


def windows_kernel(work):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    (extension,) = project["tool"]["setuptools"]["ext-modules"]
    headers = shutil.copytree(sysconfig.get_path("include"), work / "include")
    (headers / "pyconfig.h").write_text(PYCONFIG)
    flags = [flag for flag in extension["extra-compile-args"] if "visibility" not in flag]
    sources = [ROOT / source for source in extension["sources"]]
    run(f"{MINGW}gcc", "-c", *flags, UNALIGNED, "-I", headers, *sources, cwd=work)

    objects, module = sorted(work.glob("*.o")), work / "_compiled.pyd"
    names = sorted(set(re.findall(r"__imp_(_?Py\w+)", run(f"{MINGW}nm", "-u", *objects))))
    (work / "python3.def").write_text("\n".join(["LIBRARY python3.dll", "EXPORTS", *names, ""]))
    run(f"{MINGW}dlltool", "-d", "python3.def", "-l", "libpython3.a", cwd=work)
    run(
        f"{MINGW}gcc",
        "-shared",
        "-s",
        "-static-libgcc",
        *objects,
        work / "libpython3.a",
        "-o",
        module,
    )
    require_vector_code(module, f"{MINGW}objdump")
    return module


def main():
    if not shutil.which(f"{MINGW}gcc"):
        sys.exit(f"{MINGW}gcc is missing; on Debian, install gcc-mingw-w64-x86-64-win32")
    dist, wheel = ROOT / "dist", (sys.executable, "-m", "wheel")
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        shutil.rmtree(ROOT / "build", ignore_errors=True)  # its old modules would be packed too
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", work, ROOT)
        (linux,) = work.glob("*.whl")
        run(*wheel, "unpack", "--dest", work / "unpacked", linux)
        (tree,) = (work / "unpacked").iterdir()
        kernel = tree / "qspin_cli/engine/_compiled.abi3.so"
        if not kernel.exists():
            sys.exit("the kernel was not built; '.ci/kernel gcc' shows why")
        require_vector_code(kernel, "objdump")

        kernel.unlink()
        shutil.copy(windows_kernel(work), kernel.parent)
        (about,) = tree.glob("*.dist-info/WHEEL")
        about.write_text(re.sub(r"linux_\w+", "win_amd64", about.read_text()))
        dist.mkdir(exist_ok=True)
        run(*wheel, "pack", "--dest-dir", dist, tree)
        shutil.copy(linux, dist)
    print(*sorted(dist.glob("*.whl")), sep="\n")


if __name__ == "__main__":
    main()
