"""Observables, ensembles, scans and resonances, on top of the solvers."""
