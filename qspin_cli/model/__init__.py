"""The Hamiltonian, as level terms and coupling terms."""
