"""The ODE check: a second solution of a case, which shares nothing with the engine.

It reads the validated keys for itself, so it repeats on purpose what the model defines.

    keys → system    envelopes, formulas, smoothing, drives, sequences, noise_sum, losses;
                     matrices, for H itself; baths; system
    system → maps    windows cuts the time, and integrator solves the equations on them by
                     runge_kutta, with any flows of heat and work; repeats takes powers of a long
                     sequence, and strides goes through very many fast periods; floquet has the
                     modes and their baths
    maps → values    states; energies; observables; runs and averages, for the mean state;
                     steady, also for its spectra; torus, for two tones
    comparing        verdicts; traces, for maps; maxima and steady_points, for a point; derivatives

`jobs/checking/` hands it a result's numbers, and words the verdict.
"""
