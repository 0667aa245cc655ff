"""What a stored case says about its result: what it is about, and in which units it was typed."""

import re
from dataclasses import dataclass
from functools import cached_property

from qspin_cli.case.case import Case
from qspin_cli.case.files import from_yaml
from qspin_cli.observe.datasets import Group, Unit, tree_of
from qspin_cli.observe.records import Record

# The keys of the paper's four cases. With one of the first set, it is more than a Rabi drive.
_PAPERS_OWN = {"noise", "pulse", "series", "approximations"}
_PAPERS = {"name", "parameters", "S0", "S1", "g", "e0", "omega0", "omega", "decay", "initial"}
_PAPERS |= {"time", "tolerance", "scan", "case", *_PAPERS_OWN}
_OF_A_BATTERY = r"\b(delta_E|ergotropy|fluctuation)\b|\bmaximize: (energy|power)\b"


@dataclass
class StoredCase:
    """The text that `to_yaml` wrote, which is read in full only if that is needed.

    Without a text, nothing is known about the case, and all of a result is of interest.
    """

    spec: str = ""

    @cached_property
    def case(self) -> Case:
        (case,) = from_yaml([self.spec], "the result").build().values()
        return case

    @cached_property
    def keys(self) -> dict[str, str]:
        """The text of each of its top-level keys."""
        _, *parts = re.split(r"^(\w+):", self.spec, flags=re.MULTILINE)
        return {key: text.strip() for key, text in zip(parts[::2], parts[1::2], strict=True)}

    @cached_property
    def is_about_a_battery(self) -> bool:
        """Whether it asks for the stored energy, or is one of the paper's cases.

        A plain Rabi drive is not counted, nor a scan of the levels, in which ΔE is mostly the axis.
        """
        keys, scan = self.keys, self.keys.get("scan", "")
        asked = f"{keys.get('observe')} {keys.get('optimize')}"
        if not self.spec or re.search(_OF_A_BATTERY, asked):
            return True
        if keys.keys() - _PAPERS or keys["initial"] != "[1.0, 0.0]" or re.search(r"\bS[01]:", scan):
            return False
        only_scans = bool(scan) and "time" not in keys
        return only_scans or "omega0" in keys or bool(keys.keys() & _PAPERS_OWN)

    @property
    def asks_for_the_maximum(self) -> bool:
        """Whether a finite scan is run for its maximum, and not for its final values."""
        scan = self.keys.get("scan", "")
        return "sequence" not in self.keys and (self.is_about_a_battery or "t_max:" in scan)

    @cached_property
    def redefined(self) -> set[str]:
        """The observed names that stand for expressions, whatever observables they look like."""
        if "observe" not in self.keys:
            return set()
        keys = from_yaml([self.spec], "the result").drafts[0].tree
        named = keys["observe"] if isinstance(keys["observe"], dict) else {}
        return {name for name, x in named.items() if x != name}.union(keys.get("parameters") or ())

    def tree(self, result: Record, typed: bool = False) -> Group:
        """The result's datasets with their units: as they are stored, or as they were `typed`."""
        tree = tree_of(result, self.redefined)
        return (
            tree.in_units(lambda kind: self.unit(kind, typed)) if "time_unit" in self.keys else tree
        )

    def unit(self, kind: str, typed: bool = True) -> Unit:
        """The unit for a `Quantity`'s kind."""
        return Unit()
