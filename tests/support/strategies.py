"""Traces by a strategy that the test names."""

from qspin_cli.jobs.trace import TraceJob
from qspin_cli.running.runner import run_alone


def solved_by(strategy, case, compare="none"):
    return run_alone(TraceJob(case, strategy), compare)
