"""The ODE check: a second solution of a case, which shares nothing with the engine.

It reads the validated case for itself, so it repeats on purpose what `model/` defines. From the
keys to the verdict: `envelopes`, `drives` and `noise` make a `system`; `windows` cuts its time;
`integrator` has SciPy solve the `schroedinger` equation on them; `traces` and `maxima` compare.
"""
