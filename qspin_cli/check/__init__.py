"""The ODE check: a second solution of a case, which shares nothing with the engine.

It reads the validated keys for itself, so it repeats on purpose what the model defines.

    keys → system    envelopes, formulas, drives, sequences, noise_sum, losses; system
    system → maps    windows cuts the time, and integrator has SciPy solve the equations on them;
                     repeats takes powers of a long sequence
    maps → values    states; observables; runs, for the mean state; steady, also for its spectra
    comparing        verdicts; traces, for maps; maxima, for a point of a scan; derivatives

`jobs/checking/` hands it a result's numbers, and words the verdict.
"""
