"""The exact solver: the ⋆-Neumann series of Warnock et al., summed on short panels.

In the frame of the diagonal one function is left, h = H12·exp(iφ) with φ = (S0 − S1)·t + ∫ε.
`layout` cuts time into panels, `neumann` sums the series on many of them at once, `sweep` joins
them, and a `stretch` of joined panels gives U at any time within it.

The error falls faster than any power of the panel width. The cost is linear in the time span, at
one to three nodes for each radian that the fastest phase turns. Memory does not grow with it.
"""
