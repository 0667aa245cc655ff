"""The summary of an optimum or a fit: its facts as the JSON has them, and in words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qspin_cli.case.numbers import as_written
from qspin_cli.observe.records import values_of
from qspin_cli.observe.searches import Fit, Optimum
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
    ode = values_of(result.ode, float | int | str) if result.ode else None
    notes = [*result.notes, *one_sample(result)]
    return facts | {"ode": ode, "warnings": list(result.warnings), "notes": notes}


def show_design(name: str, result: Optimum | Fit, facts: dict[str, Any]) -> None:
    """Prints the summary, from the result and its `design_digest`."""
    terminal.console().print(name, style="bold")
    lines = list(_optimum_lines(result) if isinstance(result, Optimum) else _fit_lines(result))
    if result.realizations:
        seed = "" if result.seed is None else f", seed {result.seed}"
        lines.append(f"the mean is over {counted(result.realizations, 'realization')}{seed}")
    if ode := result.ode:
        verdict = "agrees" if ode.agrees else "DISAGREES"
        lines.append(
            f"the ODE check {verdict}, by {ode.max_difference:.1e}; it covered {ode.coverage}"
        )
    for line in (*lines, *facts["notes"]):
        say(f"  {line}")


def _optimum_lines(best: Optimum) -> Iterator[str]:
    quantity, value, each = best.quantity, best.figure, best.each
    digits = ".3g" if quantity == "infidelity" else ".8g"
    yield (
        f"the {'mean ' * (each is not None)}{quantity} is {value:{digits}}, from"
        f" {best.history[0]:{digits}} at the first guess"
    )
    if each is not None:
        worst = int(each.argmin() if best.maximized else each.argmax())
        where = ", ".join(f"{name} = {x[worst]:g}" for name, x in best.robust.items())
        yield f"the worst of {len(each):,} robust values is {each[worst]:{digits}}, at {where}"
    if best.fresh is not None and best.fresh_sem is not None:
        yield (
            f"on {best.fresh_realizations:,} fresh realizations, which is the fair figure, it is"
            f" {with_error(best.fresh, best.fresh_sem)}"
        )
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
            yield f"{name}: {counted(len(x), kind)}, up to {np.abs(x).max():.4g} in size"
        else:
            yield f"{name} = {x:.10g}, from {best.guess[name]:.6g}"


def with_error(value: float, error: float) -> str:
    """The text "value ± error", with two digits of the error and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.8g} ± {error:g}"
    digits = 2 + math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 1), 15)}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")


def _sampling_lines(fit: Fit) -> Iterator[str]:
    """How much of the errors is due to the model's sample of the noise."""
    if not (fit.realizations and fit.realizations_needed):
        return
    if fit.realizations_needed <= fit.realizations:
        yield "the errors include the sampling of the noise, which is negligible"
        return
    with np.errstate(all="ignore"):
        shares = {n: np.max(np.divide(x, fit.errors[n])) for n, x in fit.sampling_errors.items()}
    name = max(shares, key=lambda name: np.nan_to_num(shares[name]))
    error = np.max(fit.sampling_errors[name])
    yield (
        f"the errors include the sampling of the noise, which is ± {error:.2g} of {name}; about"
        f" {fit.realizations_needed:,} realizations would make it negligible"
    )


def _fit_lines(fit: Fit) -> Iterator[str]:
    for name, x in fit.values.items():
        if isinstance(x, np.ndarray):
            worst = fit.errors[name].max()
            yield f"{name}: {counted(len(x), 'value')}, with errors up to {worst:.2g}"
        else:
            yield f"{name} = {with_error(x.real, fit.errors[name])}"
    yield from _sampling_lines(fit)
    rows = counted(len(fit.model), "point")
    if "sigma" in fit.data:
        chance = "" if fit.p_value is None else f" (p = {fit.p_value:.2g})"
        yield f"χ² = {fit.chi2:.5g} for {fit.dof:,} degrees of freedom{chance}, from {rows}"
    else:
        scatter = math.sqrt(fit.chi2 / max(fit.dof, 1))
        yield f"the {rows} scatter by {scatter:.2g}; for lack of sigma, the errors rest on that"
