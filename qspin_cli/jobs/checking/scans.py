"""The ODE check of a scan."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.maxima import (
    Claim,
    MaximumSearch,
    Point,
    PointVerdict,
    search_for,
    verify_points,
)
from qspin_cli.check.traces import worst
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.checking import work
from qspin_cli.jobs.checking.work import (
    PARTLY,
    clock,
    coefficients,
    engine_maps,
    generator,
    if_worth,
    share,
    takes_powers,
)
from qspin_cli.jobs.finite import over_finite_time
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.observe.results import Points, Scan, ScanCheck, Status, arrays_of

# The points that are checked unless everything is asked for, and the items handed out at once.
_SAMPLE_POINTS, _ITEMS_AT_ONCE = 6, 64


def _point(case: Case, result: Scan, flat: int) -> Point:
    """What a scan claims at one point. With noise, that is of the first realization alone."""
    index = np.unravel_index(flat, result.max_P.shape)
    axes = zip(result.axes.items(), index, strict=True)
    case = case.at(**{name: float(values[i]) for (name, values), i in axes})
    points: Points = result
    if (Z := coefficients(case, range(1))) is not None:
        span, index = (case.start, case.stop or 0.0), (np.intp(0),)
        points = over_finite_time(generator(case, Z), case.state, *span, case.tolerance)
    claimed = {
        name: values[index].tolist()
        for name, values in arrays_of(points).items()
        if name in Claim.__annotations__
    }
    return Point(case, Claim(**claimed), partial(engine_maps, case, Z), Z, takes_powers(case))


def _items(searches: Iterable[MaximumSearch]) -> Iterator[list[MaximumSearch]]:
    """The searches in groups, each of which is one item for a worker."""
    item, amount = list[MaximumSearch](), 0.0
    for search in searches:
        if item and amount + search.work > work.ITEM:
            yield item
            item, amount = [], 0.0
        item.append(search)
        amount += search.work
    yield item


def _point_verdicts(
    searches: Iterable[MaximumSearch], count: int, progress: Progress, spread: Spread
) -> list[PointVerdict]:
    verdicts, waiting, amount = list[PointVerdict](), _items(searches), 0.0
    while items := list(islice(waiting, _ITEMS_AT_ONCE)):
        amount += sum(search.work for item in items for search in item)
        found: Iterator[list[PointVerdict]] = (
            verify_points(item, share(progress, len(verdicts), len(item), count)) for item in items
        )
        if len(items) > 1 and if_worth(spread, amount) is not serially:
            found = spread(verify_points, items)
        for some in found:
            verdicts += some
            progress(len(verdicts) / count)
    return verdicts


def check_scan(
    case: Case, result: Scan, full: bool, progress: Progress, spread: Spread = serially
) -> Scan:
    """The scan with its check, of the highest point and some others, or of all of them."""
    began = clock()
    chosen = np.flatnonzero(np.isin(result.status, (Status.GOOD, Status.INACCURATE)))
    if not len(chosen):
        return result
    if not full:
        golden = np.arange(1, _SAMPLE_POINTS) * (math.sqrt(5) - 1) / 2 % 1
        highest = chosen[result.max_P.ravel()[chosen].argmax()]
        chosen = np.union1d(chosen[(golden * len(chosen)).astype(int)], highest)
    budget = math.inf if full else work.BUDGET / len(chosen)
    searches = (search_for(_point(case, result, flat), budget) for flat in chosen.tolist())
    verdicts = _point_verdicts(searches, len(chosen), progress, spread)

    differences = [verdict.difference for verdict in verdicts]
    difference, partly = worst(differences), any(verdict.partly for verdict in verdicts)
    near = sum(verdict.within_reach for verdict in verdicts)
    reach = "long enough to meet the maximum" if result.steady_P is None else "over a whole period"
    coverage = f"{len(chosen)} of {result.max_P.size:,} points, {near} {reach}"
    check = ScanCheck(
        index=chosen,
        max_P=np.array([verdict.max_P for verdict in verdicts]),
        t_stop=np.array([verdict.reached for verdict in verdicts]),
        agrees=difference.agrees,
        partly=partly,
        max_difference=difference.found,
        allowed_difference=difference.allowed,
        coverage=coverage + (", on the first realization" if case.noise else "") + PARTLY * partly,
        seconds=time.perf_counter() - began,
    )
    failure = (
        f"the ODE check disagrees at {sum(not each.agrees for each in differences)} points, by up"
        f" to {difference.found:.1e} where {difference.allowed:.1e} is allowed; do not trust this"
        " result"
    )
    return replace(
        result, ode=check, warnings=result.warnings + (() if check.agrees else (failure,))
    )
