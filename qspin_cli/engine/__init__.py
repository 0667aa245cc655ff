"""The engine: the ⋆-Neumann series of Warnock et al., summed on short panels.

    Hamiltonian ──system──▶ table ──plan──▶ panels ──kernel──▶ maps, peaks and moments

`system` compiles a Hamiltonian into arrays, `plan` cuts time into panels, and `sweep` hands them to
a kernel block by block. `call` is the contract between the two. The kernel exists twice: `c/` is
the fast one, and `numpy_kernel/` the one to read. `kernels` chooses.

The error falls faster than any power of the panel width. The cost is linear in the time span, at
about two nodes for each radian that the fastest phase turns. Memory does not grow with it.
"""
