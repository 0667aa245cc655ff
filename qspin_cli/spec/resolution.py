"""Whether double precision can resolve a short pulse at the time where it lies."""

import math
from typing import Any

import numpy as np

from qspin_cli.spec import limits
from qspin_cli.spec.problems import Problems


def check_resolution(problems: Problems, name: str, width: float, center: float) -> None:
    """Reports the key `name` if this width is too short to be resolved at t = center."""
    if width < limits.TIME_RESOLUTION * math.ulp(center):
        problems.add(
            name,
            f"{width:g} is too short for double precision at t = {center:g}; move the pulse nearer"
            " to t = 0",
        )


def steps_across(width: Any, center: Any) -> Any:
    """How many steps of double precision a width spans at t = center."""
    return width / np.spacing(abs(center))
