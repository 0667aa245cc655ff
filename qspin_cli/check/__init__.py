"""The ODE check: a second solution of a case, which shares nothing with the engine.

It reads the validated keys for itself, so it repeats on purpose what the model defines.

    keys → system    envelopes, formulas, drives, sequences, noise_sum; system
    system → maps    windows cuts the time, and integrator has SciPy solve the equations on them;
                     repeats takes powers of a long sequence
    maps → values    states; steady, for the steady state and its spectra
    comparing        verdicts; traces, for maps; maxima, for a point of a scan

`jobs/checking/` hands it a result's numbers, and words the verdict.
"""
