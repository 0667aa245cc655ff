"""Traces by a strategy that the test names, and runs with and without strides."""

from contextlib import contextmanager

import pytest

from qspin_cli.evolution import Strides, strides
from qspin_cli.evolution.strides import means as stride_means
from qspin_cli.evolution.strides import plans as stride_plans
from qspin_cli.jobs.trace import TraceJob
from qspin_cli.running.runner import run_alone


def solved_by(strategy, case, compare="none"):
    return run_alone(TraceJob(case, strategy), compare)


@contextmanager
def eager_strides():
    """Strides are taken for runs that are short enough to be walked too."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (strides, stride_plans, stride_means):
            patch.setattr(module, "WORTH_AVOIDING", 0)
        for module in (stride_plans, stride_means):
            patch.setattr(module, "PER_LEG", 0)
        patch.setattr(stride_means, "_PER_GAP", 0)
        patch.setattr(stride_plans, "_PER_MODE", 1.0)
        patch.setattr("qspin_cli.jobs.scan_kinds._WORTH_STRIDES", 0)
        yield


def walked(run, *arguments):
    """What a call gives without strides."""
    with pytest.MonkeyPatch.context() as patch:
        for strategy in (Strides, stride_means.SharedStrides):
            patch.setattr(strategy, "if_faster", lambda *_, **__: None)
        return run(*arguments)
