"""A Hamiltonian and times in, the propagator out."""
