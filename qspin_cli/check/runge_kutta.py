"""One step of DOP853, Dormand and Prince's Runge–Kutta method of order 8.

The coefficients are SciPy's, to which a test holds them. Its own solver takes a third of a second
to import, and longer to set up than a short run takes.
"""

from collections.abc import Callable

import numpy as np

from qspin_cli.maths.arrays import Complexes

# fmt: off
# Where in the step each stage takes the slope.
NODES = np.array([
    0.0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726,
    0.3333333333333333, 0.25, 0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0,
])
# The weights of the earlier slopes in the state of each later stage, and last in the result.
WEIGHTS = [np.array(row) for row in (
    [0.05260015195876773],
    [0.0197250569845379, 0.0591751709536137],
    [0.02958758547680685, 0, 0.08876275643042054],
    [0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792],
    [0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242],
    [0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
    [0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023],
    [0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
     20.154067550477894, -43.48988418106996],
    [0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627],
    [-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
     -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196],
    [2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
     27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
     0.6433927460157636],
    [0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
)]
# fmt: on


def step(slope: Callable[[int, Complexes, Complexes], None], initial: Complexes) -> Complexes:
    """The state after a step of length 1. `slope(stage, state, out)` puts its value in `out`."""
    slopes, state = np.empty((len(NODES), *initial.shape), complex), initial.copy()
    flat_slopes, flat_state = slopes.reshape(len(NODES), -1).view(float), state.ravel().view(float)
    for stage, weights in enumerate(WEIGHTS):
        slope(stage, state, slopes[stage])
        np.dot(weights, flat_slopes[: stage + 1], out=flat_state)
        state += initial
    return state
