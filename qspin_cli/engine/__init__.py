"""The engine: the ⋆-Neumann series of Warnock et al., summed on short panels.

    Generator ──system──▶ table ──plan──▶ panels ──kernel──▶ maps, peaks, moments and flows

| Module         | Its job                                                           |
|----------------|-------------------------------------------------------------------|
| `system`       | picks the kernel's mode, and writes the generator into a table    |
| `dissipators`  | turns jumps and rates into 4 × 4 matrices                         |
| `forecast`     | says how wide a segment's panels may be                           |
| `plan`         | lays out the panels of a run                                      |
| `sampling`     | gives tables, formulas and noise on the nodes                     |
| `sweep`        | hands the panels to a kernel in blocks, and estimates the error   |
| `flows`        | names the flows of energy that give heat and work, and joins them |
| `call`         | is the contract between `sweep` and a kernel                      |
| `kernels`      | chooses between `c/`, which is fast, and `numpy_kernel/`, to read |
| `maps`         | has the layout of maps and states, and their algebra              |

The error falls faster than any power of the panel width. The cost is linear in the time span, at
about two nodes for each radian that the fastest phase turns. Memory does not grow with it.
"""
