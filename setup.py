"""What pyproject.toml cannot say: the examples to ship, and the ABI of the kernel."""

import sysconfig
from pathlib import Path

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

# One wheel serves every Python from 3.11 on, but for a free-threaded one, which has no stable ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildKernel(build_ext):
    def finalize_options(self) -> None:
        for extension in self.distribution.ext_modules:
            extension.py_limited_api = STABLE_ABI
        super().finalize_options()


class BuildWithExamples(build_py):
    """The examples are stored once, at the top of the source tree, where a reader looks."""

    def run(self) -> None:
        super().run()
        if self.editable_mode:  # qspin_cli.case.templates then finds them in the source tree
            return
        for path in [Path("cases.yaml"), *Path("examples").iterdir()]:
            if path.is_file():
                self.copy_file(str(path), str(Path(self.build_lib, "qspin_cli/case/templates")))


setup(
    cmdclass={"build_ext": BuildKernel, "build_py": BuildWithExamples},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
