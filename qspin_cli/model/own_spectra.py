"""Where to put the harmonics of a density S(ω) that the user gives, as a formula or as a table.

A formula is cut into parts on which it is smooth, so that its nodes stay where they are while a
parameter moves its weights. A measured table is rough on every scale, so each part gets the Gauss
rule of the weight S itself, and the number of modes does not depend on that of the rows.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.baths import Density

# A part is halved until its rule gives the first moments of S to this share of its own variance, or
# the second share of the whole. Changing any number here changes what a seed means.
_OF_THE_PART, _OF_THE_WHOLE, _MOMENTS = 3e-6, 1e-10, 4
_MOST_HALVINGS, _MOST_PARTS = 60, 100_000
# A formula is searched for its kinks and peaks over so large a ratio of frequencies at a time.
_RATIO = 1e3
# S may fall below 0, or be complex, by this share of its largest value.
_ROUNDING = 1e-12


def smooth_parts(density: Density, low: float, high: float, size: int) -> Reals:
    """The edges of parts on each of which `size` Gauss–Legendre nodes integrate the density.

    Raises Fault if it is undefined, infinite, complex or negative somewhere.
    """
    count = int(np.ceil(np.log(high / low) / np.log(_RATIO))) if low else 1
    spans = np.geomspace(low, high, count + 1) if count > 1 else np.array([low, high])
    try:
        knots = [np.clip(density.envelope.during(*x).knots.ravel(), *x) for x in pairwise(spans)]
    except Fault as fault:
        text = fault.text.replace("t = ", "omega = ")
        raise Fault(text.replace("'start' and 'stop'", "'low' and 'high'")) from None
    edges = np.unique(np.concatenate([spans, *knots]))
    for _ in range(_MOST_HALVINGS):
        own, finer = (_moments(density, edges, nodes) for nodes in (size, 4 * size))
        allowed = _OF_THE_PART * finer[:, 0] + _OF_THE_WHOLE * finer[:, 0].sum()
        if not (rough := abs(own - finer).max(axis=1) > allowed).any():
            return edges
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[rough] / 2)
        if len(edges) > _MOST_PARTS:
            break
    raise Fault("varies too fast to be resolved; smooth it, or narrow 'low' and 'high'")


def _moments(density: Density, edges: Reals, size: int) -> Reals:
    """∫S·P_k dω over each part, with Legendre's P_k across it: the shape is (part, k)."""
    (nodes, weights), half = legendre.leggauss(size), np.diff(edges)[:, None] / 2
    omega = edges[:-1, None] + half * (1 + nodes)
    with np.errstate(all="ignore"):
        S = density(omega) + 0 * omega
        slack = _ROUNDING * abs(S).max(where=np.isfinite(S), initial=0.0)
        wrong = ~(np.isfinite(S) & (S.real >= -slack) & (abs(S.imag) <= slack))
    if wrong.any():
        raise Fault(
            f"is {S[wrong][0]:.3g} at omega = {omega[wrong][0]:.6g}, but must be real and never"
            " negative; correct it, or cut it off with max(0, ...)"
        )
    return np.asarray((S.real.clip(0) * half * weights) @ legendre.legvander(nodes, _MOMENTS - 1))


def gauss_rules(rows: Reals, edges: Reals, size: int) -> tuple[Reals, Reals]:
    """The nodes and weights of ∫f·S dω, `size` of them between each two edges.

    S is linear between the `rows` of ω and S. The rules come from the recurrence of its orthogonal
    polynomials on each part, by the method of Stieltjes, and of Golub and Welsch.
    """
    cuts = np.union1d(edges, rows[:, 0].clip(edges[0], edges[-1]))
    (nodes, weights), half = legendre.leggauss(size + 1), np.diff(cuts)[:, None] / 2
    omega = cuts[:-1, None] + half * (1 + nodes)
    part = (np.searchsorted(edges, cuts[:-1], "right") - 1).repeat(size + 1)
    masses, omega = (np.interp(omega, *rows.T) * half * weights).ravel(), omega.ravel()
    starts, widths, total = edges[:-1], np.diff(edges), np.bincount(part, masses)
    x = (omega - starts[part]) / widths[part]

    # `own` is the polynomial times the root of the masses. A part with no noise gets plain ones.
    own = np.sqrt(np.where(total[part] > 0, masses, 1.0))
    before, jacobi = 0 * own, np.zeros((len(total), size, size))
    for degree in range(size):
        norm = np.sqrt(np.bincount(part, own * own))
        own = own / np.maximum(norm, 1e-300)[part]
        jacobi[:, degree, degree] = middle = np.bincount(part, x * own * own)
        if degree:
            jacobi[:, degree, degree - 1] = norm
        before, own = own, (x - middle[part]) * own - norm[part] * before
    places, vectors = np.linalg.eigh(jacobi)
    frequencies = starts[:, None] + widths[:, None] * places.clip(0, 1)
    return frequencies.ravel(), (total[:, None] * vectors[:, 0] ** 2).ravel()
