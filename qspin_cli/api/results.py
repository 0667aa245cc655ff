"""The results as Python's users get them: the records of `observe/`, with their case and methods.

The methods draw, convert and write, which is the work of layers far above those records. They
import what they need when they are called, so a script that only solves never waits for it.
"""

import hashlib
import os
import sys
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, cast

from qspin_cli.case.case import Case
from qspin_cli.case.files import to_yaml
from qspin_cli.case.problems import InputError
from qspin_cli.observe import results, searches

if TYPE_CHECKING:
    import pandas  # type: ignore[import-untyped, unused-ignore]
    import xarray
    from matplotlib.figure import Figure

    from qspin_cli.storage.result_files import Stored


class Usable:
    """What can be done with every result."""

    # Its case, or as a file has it, the case's name and text. A changed copy has neither.
    _source: Case | tuple[str, str] = ("result", "")

    def _stored(self) -> "Stored":
        from qspin_cli.storage.result_files import Stored

        source = self._source
        name, spec = (source.name, to_yaml(source)) if isinstance(source, Case) else source
        return Stored(name, spec, cast(searches.AnyResult, self))

    def to_xarray(self) -> "xarray.Dataset":
        """All datasets and attributes, by their paths in the result file, such as "observed/x"."""
        from qspin_cli.report.labelled import as_variables

        variables, coordinates, attributes = as_variables(self._stored())
        return cast(
            "xarray.Dataset", _optional("xarray").Dataset(variables, coordinates, attributes)
        )

    def to_pandas(
        self, table: str = "main", *, dt: float | str | None = None
    ) -> "pandas.DataFrame":
        """One of the tables of `qspin export`, with the same columns. `dt` is for "drive"."""
        from qspin_cli.report import drive_table, tables
        from qspin_cli.storage.stored_case import StoredCase

        stored = self._stored()
        if table == "drive" and stored.spec:
            columns, _, doubts = drive_table.sampled_drive(StoredCase(stored.spec).case, dt, "dt")
            for doubt in doubts:
                warnings.warn(doubt, stacklevel=2)
        elif not (columns := tables.columns(stored.result, table)):
            held = ", ".join(tables.tables_of(stored.result))
            raise InputError(f"table: this result has no table of {table}; choose one of {held}")
        return cast("pandas.DataFrame", _optional("pandas").DataFrame(columns))

    def plot(self) -> "Figure":
        """The figure of `qspin plot`. A notebook shows it, and its `savefig` writes it."""
        from qspin_cli.report import figures

        _optional("matplotlib")
        return figures.figure_of(self._stored())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a result file, which `read` and every command open.

        A result of other input that is there is kept as <stem>.previous.h5. A file that qspin did
        not write is never replaced.
        """
        from qspin_cli.storage.result_files import Destination, Origin
        from qspin_cli.storage.safety import check_writable

        parts = self.cases.values() if isinstance(self, searches.Fit) else ()
        stored = [part._stored() for part in parts] or [self._stored()]
        if not all(specs := [own.spec for own in stored]):
            raise InputError(
                f"{path}: a changed copy of a result is not that of its case; save the original"
            )
        origin = Origin(specs, hashlib.sha256("".join(specs).encode()).hexdigest()[:16])
        try:
            check_writable(Path(path))
            Destination(Path(path), origin, force=False).write_results(stored, "save, in Python")
        except InputError as error:  # its remedy is a flag of the command line
            fault, _, remedy = str(error).rpartition(";")
            raise InputError(
                f"{fault}; choose another path" if "-o" in remedy else str(error)
            ) from None

    def __repr__(self) -> str:
        from qspin_cli.report.summary import in_short

        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return in_short(self._stored()).encode(encoding, "qspin").decode(encoding)

    def __eq__(self, other: object) -> bool:
        """Whether a file would hold the same of both. That includes the `seconds` of the run."""
        from qspin_cli.observe.datasets import tree_of

        if not isinstance(other, type(self)):
            return NotImplemented
        return tree_of(cast(results.Result, self)).equals(tree_of(cast(results.Result, other)))

    def __hash__(self) -> int:
        return hash(type(self))


def _optional(package: str) -> ModuleType:
    try:
        return import_module(package)
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f"this needs {package}; install it with: pip install {package}", name=package
        ) from None


class Trace(Usable, results.Trace):
    __doc__ = results.Trace.__doc__


class Scan(Usable, results.Scan):
    __doc__ = results.Scan.__doc__


class Optimum(Usable, searches.Optimum):
    __doc__ = searches.Optimum.__doc__

    trace: Trace


class Fit(Usable, searches.Fit):
    __doc__ = searches.Fit.__doc__

    @property
    def whole(self) -> "Fit":
        """For a case of a joint fit, the `Fit` of all its cases. Any other is its own whole."""
        return cast(Fit, vars(self).get("_whole", self))


def as_a_whole(parts: Mapping[str, Fit]) -> Fit:
    """The joint fit of these cases, which becomes the `whole` of each."""
    whole = usable(Fit, searches.joint(parts), (", ".join(parts), ""))
    for part in parts.values():
        vars(part)["_whole"] = whole
    return whole


U = TypeVar("U", bound=Usable)


def usable(cls: type[U], result: results.Result, source: Case | tuple[str, str]) -> U:
    """The same result, as one of the classes above. No array is copied."""
    public = object.__new__(cls)
    vars(public).update(vars(result), _source=source)
    if isinstance(result, searches.Optimum):
        vars(public)["trace"] = usable(Trace, result.trace, source)
    return public
