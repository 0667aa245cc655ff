"""Cases with formulas, and random formulas."""

from qspin_cli import Case


def term(expression, **keys):
    return {"shape": "formula", "expression": expression} | keys


def driven(expression, stop=10, start=0, **keys):
    """On resonance, where U = exp(−i·σx·∫f) for a real formula."""
    time = {"start": start, "stop": stop, "points": 6}
    return Case(S1=0, coupling=[term(expression, **keys)], time=time)


_SMOOTH = (
    *("sin({})", "cos({})", "tanh({})", "sech({})", "erf({})", "atan({})", "sinc({})"),
    *("exp(-({})^2)", "1/(1 + ({})^2)", "log(1 + ({})^2)", "sqrt(1 + ({})^2)", "asin(sin({})/2)"),
    *("1/cosh({})", "sinh(cos({}))", "tan(sin({}))", "acos(cos({})/2)", "(2 + sin({}))^-1.5"),
    *("2^cos({})", "cos({})^3", "({} + {})", "({} - {})", "sin({})*cos({})"),
)
_ROUGH = ("abs({})", "sign({})", "min({}, {})", "max({}, {})", "mod({}, 1.7)", "sqrt(abs({}))")


def random_formula(random, depth, rough=True):
    """It is finite at all times."""
    if not depth:
        return f"{random.uniform(0.2, 3):.2f}*(t - {random.uniform(0, 6):.2f})"
    form = random.choice(_SMOOTH + 2 * _ROUGH * rough)
    inner = (random_formula(random, random.randrange(depth), rough) for _ in range(2))
    return form.format(*inner)
