"""Rates that depend on time count wherever the terms of H do."""

import math

import numpy as np
import pytest

from qspin_cli import Case, InputError
from qspin_cli.case.step_waves import with_sequence
from qspin_cli.model.envelopes import Square
from qspin_cli.model.generator import Generator, Loss, Rates
from qspin_cli.model.periodicity import find_period, why_never_periodic
from qspin_cli.model.wave import Wave

X = ((0.0, 1.0), (1.0, 0.0))


def lossy(*rates, operator=X, **more):
    losses = tuple(Loss(rate, operator) for rate in rates)
    return Generator(0.0, 1.0, relaxation=Rates(), losses=losses, **more)


def test_a_periodic_rate_counts_towards_the_period():
    drive = (Wave(0.1, 1.0),)
    assert find_period(lossy(Wave(0.1), coupling=drive)).length == math.tau
    assert find_period(lossy(Wave(0.1), Wave(0.1, 0.5), coupling=drive)).length == 2 * math.tau
    assert find_period(lossy(Wave(0.1), Wave(0.1, 2**0.5), coupling=drive)) is None


def test_a_pulsed_rate_rules_a_period_out():
    assert why_never_periodic(lossy(Wave(0.1, envelope=Square(1.0, 2.0))))


def test_a_batch_may_be_one_of_rates_or_of_operators():
    assert lossy(Wave(np.ones(3))).members == 3
    assert lossy(Wave(0.1), operator=((0.0, np.ones(4)), (1.0, 0.0))).members == 4


def train(count):
    steps = [{"angle": 1, "duration": 0.5}, {"wait": 0.5}]
    return Case(sequence=[{"wait": 0.3}, {"repeat": count, "steps": steps}]).sequence


def test_a_block_counts_its_rates_from_its_own_start():
    rate = Wave(0.1, math.tau, phase=0.2)
    block = with_sequence(lossy(Wave(0.1), rate), train(10_000), 0.0, None).blocks[1]
    assert block.count == 10_000
    assert block.generator.losses[1].rate.phase == pytest.approx(0.2 + 0.3 * math.tau)


@pytest.mark.parametrize("rate", [Wave(0.1, 1.0), Wave(0.1, envelope=Square(1.0, 2.0))])
def test_no_powers_are_taken_of_a_rate_that_does_not_repeat(rate):
    with pytest.raises(InputError, match="steps"):
        with_sequence(lossy(rate), train(10**9), 0.0, None)
