"""A long check hands its work to the workers, a short one does not, and the bits are the same."""

import pickle

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.engine.sweep import unreported
from qspin_cli.jobs import checking
from qspin_cli.observe.records import values_of

DRIVE = {"S0": 3, "g": 0.1, "omega": 1}
NOISE = {"gamma": 0.1, "modes": 5, "seed": 1}
KINDS = [
    {"time": {"stop": 900, "points": 7}},
    {"time": [300], "relaxation": {"T1": 200}},
    {"time": [5], "noise": NOISE | {"realizations": 70, "keep": 40}},
    {"time": [90], "noise": NOISE | {"realizations": 4}},
    {"scan": {"g": "0.1:0.2:5", "t_max": 20}},
]


class Elsewhere:
    """Works on copies, and from the last item to the first."""

    items = 0

    def __call__(self, function, items):
        function, items = pickle.loads(pickle.dumps((function, items)))
        self.items += len(items)
        return reversed([pickle.loads(pickle.dumps(function(item))) for item in items[::-1]])


@pytest.mark.parametrize("kind", KINDS)
def test_only_long_work_is_spread_and_no_bit_changes(monkeypatch, kind):
    case, workers = Case(**DRIVE, **kind), Elsewhere()
    result = (scan if case.scan else solve)(case)
    check = checking.check_scan if case.scan else checking.check_trace
    whole = check(case, result, True, unreported, workers).ode
    assert not workers.items

    monkeypatch.setattr(checking.work, "ITEM", 500)
    monkeypatch.setattr(checking.work, "WORTH_SPREADING", 2000)
    here, there = (check(case, result, True, unreported, *how).ode for how in ((), (workers,)))
    assert workers.items > 1
    assert there.agrees and there.coverage == whole.coverage
    assert there.allowed_difference == pytest.approx(whole.allowed_difference, rel=0.2)
    np.testing.assert_equal(*(values_of(ode) | {"seconds": 0} for ode in (here, there)))
