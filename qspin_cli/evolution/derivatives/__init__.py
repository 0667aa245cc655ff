"""Exact derivatives of the map Y, which is U or the channel, with respect to any number of a case.

For Y′ = A·Y they need no second solver: ∂Y(T) = Y(T)·∫Y⁻¹·∂A·Y dt is a quadrature over maps that
the engine has found. With A = Σ f·G, as `Generator.summands` lists it, ∂A = Σ (∂f·G + f·∂G). An
edge that moves adds a δ-function.

| Module       | Job                                                                        |
|--------------|----------------------------------------------------------------------------|
| `motion`     | What a key moves, and the δ-functions of jumps, ideal pulses and times     |
| `response`   | What is not linear in f: baths, and flows as further rows of the channel   |
| `integrands` | The quadrature on a window of panels, and the integrand of one key          |
| `samples`    | The integrands of all samples of a table                                   |
| `walk`       | Joins the windows by the product rule. Start at `differentiate`            |

Matrices are kept as *stacks*, of the shape (row, column, ...), so that NumPy runs along their long
axes. Those of a channel act on (Tr ρ, x, y, z), and have a further row for each flow.
"""
