"""The summary of an optimum or a fit: its facts as the JSON has them, and in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qspin_cli.case.numbers import as_written
from qspin_cli.observe.records import values_of
from qspin_cli.observe.searches import Fit, Optimum, joint
from qspin_cli.report import terminal
from qspin_cli.report.digest import digest, one_sample
from qspin_cli.report.terminal import counted, duration, say


def plain_values(values: dict[str, Any]) -> dict[str, Any]:
    """As in a case file: complex samples are pairs, and a complex number is text."""

    def plain(x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return as_written(x)
        return (np.column_stack([x.real, x.imag]) if np.iscomplexobj(x) else x).tolist()

    return {name: plain(x) for name, x in values.items()}


def design_digest(result: Optimum | Fit) -> dict[str, Any]:
    """The facts about an optimum or a fit, as the JSON output has them."""
    facts = values_of(result, float | int | str) | {"values": plain_values(result.values)}
    if isinstance(result, Optimum):
        facts = {"kind": "optimum", "infidelity": None} | facts
        facts |= {"first": float(result.history[0]), "starts": result.starts.tolist()}
        if result.each is not None:
            facts["robust"] = plain_values(result.robust) | {"each": result.each.tolist()}
        facts["trace"] = digest(result.trace)
    else:
        facts = {"kind": "fit"} | facts | {"errors": plain_values(result.errors)}
        if result.sampling_errors:
            facts["sampling_errors"] = plain_values(result.sampling_errors)
        facts |= {"covariance": result.covariance.tolist(), "points": len(result.model)}
        facts |= {"joined": list(result.joined)} if result.joined else {}
    numbers = [key for key, x in result.values.items() if not isinstance(x, np.ndarray)]
    if typed := [key for key in numbers if key in result.value_factors]:
        facts["as_typed"] = {key: _as_typed(result, key) for key in typed}
    ode = values_of(result.ode, float | int | str) if result.ode else None
    notes = [*result.notes, *one_sample(result)]
    return facts | {"ode": ode, "warnings": list(result.warnings), "notes": notes}


def _as_typed(result: Optimum | Fit, key: str) -> dict[str, object]:
    unit, factor = result.unit_of(key)
    error = {"error": result.errors[key] / factor} if isinstance(result, Fit) else {}
    return {"value": as_written(result.values[key] / factor), **error, "unit": unit}


def show_designs(results: Mapping[str, Optimum | Fit]) -> None:
    """Prints the summaries. What the cases of a joint fit share comes once, before them."""
    parts = {name: fit for name, fit in results.items() if isinstance(fit, Fit) and fit.joined}
    blocks = {
        name: _own_lines(result) if name in parts else sentences_of(result)
        for name, result in results.items()
    }
    if parts:
        whole = joint(parts)
        blocks = {f"the joint fit of {', '.join(whole.joined)}": _fit_lines(whole)} | blocks
    for name, lines in blocks.items():
        terminal.console().print(name, style="bold")
        for line in lines:
            say(f"  {line}")


def sentences_of(result: Optimum | Fit) -> Iterator[str]:
    """All lines of a summary, below the name."""
    yield from _optimum_lines(result) if isinstance(result, Optimum) else _fit_lines(result)
    yield from _own_lines(result)


def _own_lines(result: Optimum | Fit) -> Iterator[str]:
    """Those that are of one case alone."""
    if isinstance(result, Fit) and result.own_chi2 is not None:
        rows = counted(len(result.model), "point")
        if "sigma" in result.data:
            yield f"its {rows} add {result.own_chi2:.5g} to χ²"
        else:
            scatter = math.sqrt(np.mean(np.abs(result.residuals) ** 2) / _channels(result))
            yield f"its {rows} scatter by {scatter:.2g}; for lack of sigma, they count by that"
    if result.realizations:
        seed = "" if result.seed is None else f", seed {result.seed}"
        yield f"the mean is over {counted(result.realizations, 'realization')}{seed}"
    if ode := result.ode:
        verdict = "agrees to" if ode.agrees else "DISAGREES by"
        yield f"the ODE check {verdict} {ode.max_difference:.1e}; it covered {ode.coverage}"
    yield from (*result.notes, *one_sample(result))


def _channels(fit: Fit) -> int:
    return 1 + np.iscomplexobj(fit.residuals)


def _optimum_lines(best: Optimum) -> Iterator[str]:
    quantity, value, each = best.quantity, best.figure, best.each
    digits = ".3g" if quantity == "infidelity" else ".8g"

    def shown(x: complex, name: str = quantity, form: str = digits) -> str:
        unit, factor = best.unit_of(name)
        return f"{x / factor:{form}} {unit}".strip()

    yield (
        f"the {'mean ' * (each is not None)}{quantity} is {shown(value)}, from"
        f" {shown(best.history[0])} at the first guess"
    )
    if each is not None:
        worst = int(each.argmin() if best.maximized else each.argmax())
        where = ", ".join(
            f"{name} = {shown(x[worst], name, 'g')}" for name, x in best.robust.items()
        )
        yield f"the worst of {len(each):,} robust values is {shown(each[worst])}, at {where}"
    if best.fresh is not None and best.fresh_sem is not None:
        unit, factor = best.unit_of(quantity)
        yield (
            f"on {best.fresh_realizations:,} fresh realizations, which is the fair figure, it is"
            f" {with_error(best.fresh / factor, best.fresh_sem / factor)} {unit}"
        ).strip()
    if quantity != "infidelity" and best.infidelity is not None:
        yield f"the infidelity is {best.infidelity:.3g}"
    if best.penalty:
        yield f"the penalty adds {best.penalty:.3g}"
    starts = f", the best of {len(best.starts):,} starts" * (len(best.starts) > 1)
    yield (
        f"{'converged' if best.converged else 'not converged'} after"
        f" {counted(best.iterations, 'iteration')}{starts}, in {duration(best.seconds)}"
    )
    for name, x in best.values.items():
        if isinstance(x, np.ndarray):
            kind = "complex value" if np.iscomplexobj(x) else "value"
            size = shown(np.abs(x).max(), name, ".4g")
            yield f"{name}: {counted(len(x), kind)}, up to {size} in size"
        else:
            yield f"{name} = {shown(x, name, '.10g')}, from {shown(best.guess[name], name, '.6g')}"


def with_error(value: complex, error: float) -> str:
    """The text "value ± error", with two digits of the error and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.8g} ± {error:g}"
    error = float(f"{error:.1e}")
    power = math.floor(math.log10(max(abs(value), error)))
    shared = 0 if -4 <= power < 6 else power
    places = min(1 - math.floor(math.log10(error)), 14 - power) + shared

    def shown(x: float, sign: str = "-") -> str:
        return f"{round(x / 10.0**shared, places) + 0.0:{sign}.{max(places, 0)}f}"

    imaginary = f"{shown(value.imag, '+')}i" if value.imag else ""
    small = f"{error / 10.0**shared:.1e}" if error / 10.0**shared < 0.1**places else shown(error)
    text = f"{shown(value.real)}{imaginary} ± {small}"
    return f"({text})e{shared:+03d}" if shared else text


def fitted_value(fit: Fit, name: str) -> str:
    """A number with its error, in the unit in which it was typed."""
    (unit, factor), value = fit.unit_of(name), fit.values[name]
    is_contrast = name.rpartition(".")[2] in ("offset", "scale")
    value = value if is_contrast else value.real  # only the real part of a key is fitted
    return f"{name} = {with_error(value / factor, fit.errors[name] / factor)} {unit}".strip()


def _sampling_lines(fit: Fit) -> Iterator[str]:
    """How much of the errors is due to the model's sample of the noise."""
    if not fit.realizations_needed:
        return
    if fit.realizations_needed <= max(own.realizations or 0 for own in (fit, *fit.cases.values())):
        yield "the errors include the sampling of the noise, which is negligible"
        return
    with np.errstate(all="ignore"):
        shares = {n: np.max(np.divide(x, fit.errors[n])) for n, x in fit.sampling_errors.items()}
    name = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    unit, factor = fit.unit_of(name)
    error = f"{np.max(fit.sampling_errors[name]) / factor:.2g} {unit}".strip()
    yield (
        f"the errors include the sampling of the noise, which is ± {error} of {name}; about"
        f" {fit.realizations_needed:,} realizations would make it negligible"
    )


def _fit_lines(fit: Fit) -> Iterator[str]:
    for name, x in fit.values.items():
        if isinstance(x, np.ndarray):
            worst = fit.errors[name].max()
            yield f"{name}: {counted(len(x), 'value')}, with errors up to {worst:.2g}"
        else:
            yield fitted_value(fit, name)
    yield from _sampling_lines(fit)
    rows = counted(len(fit.model), "point")
    if "sigma" in fit.data or fit.joined:
        chance = "" if fit.p_value is None else f" (p = {fit.p_value:.2g})"
        rows = "" if fit.joined else f", from {rows}"
        yield f"χ² = {fit.chi2:.5g} for {fit.dof:,} degrees of freedom{chance}{rows}"
    else:
        scatter = math.sqrt(fit.chi2 / max(fit.dof, 1))
        yield f"the {rows} scatter by {scatter:.2g}; for lack of sigma, the errors rest on that"
