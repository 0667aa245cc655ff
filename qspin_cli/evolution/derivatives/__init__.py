"""Exact derivatives of the map Y, which is U or the channel, with respect to any number of a case.

For Y′ = A·Y they need no second solver: ∂Y(T) = Y(T)·∫Y⁻¹·∂A·Y dt is a quadrature over maps that
the engine has found. An edge that moves adds a δ-function to ∂A.

| Module        | Job                                                        |
|---------------|------------------------------------------------------------|
| `motion`      | What a key moves: the input of it all                      |
| `generators`  | A as a sum of eight fixed matrices, and stacks of matrices |
| `term_slopes` | The values and the jumps of terms whose numbers move       |
| `edges`       | The δ-functions: of jumps, ideal pulses and moving times   |
| `window`      | Y on the nodes of some panels, and the quadrature there    |
| `integrands`  | ∂A on a window, for one key or for all samples of a table  |
| `walk`        | Joins the windows by the product rule                      |
"""
