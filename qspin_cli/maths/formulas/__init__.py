"""Formulas in t, cut into pieces in which no feature can hide.

| Module       | Job                                                                       |
|--------------|---------------------------------------------------------------------------|
| `operations` | A tree as a list of steps, and its values at times that keep their digits |
| `discs`      | Bounds on a formula over discs in the complex plane of t                  |
| `pieces`     | Halves a span until those bounds show each piece to be smooth             |
| `kinks`      | Locates the kinks and jumps of abs, sign, min, max and mod                |
| `faults`     | Tells a harmless singularity from one where the formula has no value      |
| `rounding`   | Bounds what rounding does to its values, also where they cancel           |
| `survey`     | Puts it together, for each member of a batch                              |
| `period`     | Proves that a formula repeats                                             |
"""
