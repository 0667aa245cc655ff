"""Measures qspin against its peers: python benchmarks/run.py [NAME ...]

Everything runs on one thread unless it says otherwise. docs/benchmarks.md has the method.
"""

import argparse
import platform
from importlib import import_module, metadata

from qspin_cli.threads import one_thread

SUITES = (
    *("traces", "scans", "relaxation", "steady", "ensembles", "sequences", "shapes"),
    *("formulas", "design", "baths", "floquet_baths", "strides", "release", "scaling", "cluster"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(SUITES)}")
    names = parser.parse_args().names or SUITES
    if unknown := set(names) - set(SUITES):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    libraries = (
        f"{n} {installed.get(n, 'missing')}"
        for n in ("qspin-cli", "numpy", "scipy", "qutip", "heyoka")
    )
    print(f"Python {platform.python_version()} on {platform.machine()};", ", ".join(libraries))
    with one_thread():
        for name in names:
            import_module(name).run()


if __name__ == "__main__":
    main()
