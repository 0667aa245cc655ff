"""The equation of motion: a `Generator`, whose coefficients are waves and noises.

| Module        | Job                                                                  |
|---------------|----------------------------------------------------------------------|
| `generator`   | Y′ = Σ f(t)·G·Y, for the Hamiltonian and the jumps. Start here       |
| `hamiltonian` | The noiseless H(t), which defines energy and the eigenbasis          |
| `baths`       | A bath's spectrum, and its dissipator in that eigenbasis             |
| `dressing`    | The bounds and knots of those dissipators, for the plan              |
| `bath_range`  | Whether the baths are within the range of their model                |
| `wave`        | A coefficient that is amplitude × envelope × carrier                 |
| `envelopes`   | What every envelope gives, and those that have a closed form         |
| `table`       | An envelope through samples                                          |
| `smoothing`   | A table or a square, convolved with a Gaussian                       |
| `formula`     | An envelope that is an expression in t                               |
| `noise`       | A coefficient that is a realization of one of the `spectra`          |
| `supports`    | The intervals in which the same terms act                            |
| `periodicity` | Whether a generator repeats, and how soon                            |

This file loads no NumPy, so that the command line can name its exception at no cost.
"""


class StreamChanged(RuntimeError):
    """NumPy turns a seed into other numbers than those that the seed stands for."""
