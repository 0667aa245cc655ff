"""What a stored case says about its result: what it is about, and in which units it was typed."""

import re
from dataclasses import dataclass
from functools import cache, cached_property

from qspin_cli.case import kinds
from qspin_cli.case.case import Case
from qspin_cli.case.files import from_yaml
from qspin_cli.case.paths import links_in
from qspin_cli.observe.datasets import UNKNOWN, Group, Unit, tree_of
from qspin_cli.observe.records import Record

# The keys of the paper's four cases. With one of the first set, it is more than a Rabi drive.
_PAPERS_OWN = {"noise", "pulse", "series", "approximations"}
_PAPERS = {"name", "parameters", "S0", "S1", "g", "e0", "omega0", "omega", "decay", "initial"}
_PAPERS |= {"time", "tolerance", "scan", "case", *_PAPERS_OWN}
_OF_A_BATTERY = r"\b(delta_E|ergotropy|fluctuation)\b|\bmaximize: (energy|power)\b"

# How a result holds each kind of quantity. {} is the unit of time.
_STORED = {
    **dict.fromkeys(("energy", "frequency", "drive"), "rad/{}"),
    **dict.fromkeys(("time", "per frequency"), "{}"),
    **{"rate": "1/{}", "power": "rad/{}^2", "time²": "{}^2", "angle": "rad"},
}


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
        if "time_unit" not in self.keys:
            return tree
        return tree.in_units(cache(lambda kind: self.unit(kind, typed)))

    def unit(self, kind: str, typed: bool = True) -> Unit:
        """The unit of a `Quantity`'s kind, such as "time", "[g]" or a derivative's "energy/[g]"."""
        if "time_unit" not in self.keys:
            return Unit()
        above, is_a_slope, key = kind.rpartition("/[")
        if is_a_slope:
            is_known = above != UNKNOWN and kinds.kind_of(self.case, key[:-1])
            return (
                _ratio(self.unit(above, typed), self.unit(f"[{key}", typed)) if is_known else Unit()
            )
        if kind == "power" and typed:
            return _ratio(self.unit("energy"), self.unit("time"))
        found = (kinds.typed_unit(self.case, path) for path in self._paths_like(kind))
        if typed and (unit := next(filter(None, found), None)):
            return Unit(unit.name, unit.factor)
        if kind.startswith("["):
            return Unit(kinds.stored_unit(self.case, kind[1:-1]))
        return Unit(_STORED.get(kind, "").format(self.case.time_unit))

    def _paths_like(self, kind: str) -> list[str]:
        """The keys whose typed unit suits this kind, the best first."""
        case = self.case
        if kind == "time":  # the waits of a sequence mostly set its length
            waits = [path for path, _ in links_in(case) if path.endswith(".wait")][:1]
            return ["t"] if "stop:" in self.keys.get("time", "") else [*waits, "t"]
        if kind not in ("energy", "frequency", "drive"):
            return [kind[1:-1]] if kind.startswith("[") else []
        drives = ["g", *(f"coupling.{place}.amplitude" for place in range(len(case.coupling)))]
        levels = [*(case.scan.names if case.scan else ()), "S1", "S0", "omega", "omega0", "e0"]
        paths = drives + levels if kind == "drive" else levels + drives
        return [path for path in paths if _is_a_frequency(case, path)]


def _is_a_frequency(case: Case, path: str) -> bool:
    """The amplitude of a table or a formula may be of any kind, so there its unit tells."""
    kind, unit = kinds.kind_of(case, path), kinds.typed_unit(case, path)
    return kind in (kinds.FREQUENCY, None) and unit is not None and unit.power == -1


def _ratio(above: Unit, below: Unit) -> Unit:
    divisor = f"({below.name})" if "/" in below.name else below.name
    name = f"{above.name or 1}/{divisor}" if divisor else above.name
    return Unit("" if above.name == below.name else name, above.factor / below.factor)
