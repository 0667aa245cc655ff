"""The ODE check: a second solution of a case, which shares nothing with the engine.

It reads the validated case for itself, so it repeats on purpose what `model/` defines. From the
keys to the verdict: `envelopes`, `formulas`, `drives`, `sequences`, `noise_sum` and `jumps` make a
`system`; `windows` cuts its time; `integrator` has SciPy solve the `schroedinger` or the `lindblad`
equation on them; `traces`, `maxima` and `regression` compare.
"""
