"""Hands a result and the engine to the ODE check, and writes its verdict into the result.

Long checks are cut into items for the workers. The cuts depend on the case alone, and so do the
bits of the verdict.
"""

from qspin_cli.jobs.checking.scans import check_scan
from qspin_cli.jobs.checking.traces import check_trace
from qspin_cli.jobs.checking.work import check_seconds

__all__ = ["check_scan", "check_seconds", "check_trace"]
