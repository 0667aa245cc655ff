"""Formulas in t, cut into pieces in which no feature can hide.

| Module       | Job                                                                         |
|--------------|-----------------------------------------------------------------------------|
| `operations` | A tree as a list of steps, and its values at times that keep their digits   |
| `faults`     | Tells a harmless singularity from one where the formula has no value        |
| `discs`      | Bounds on a formula over discs in the complex plane of t, and on its rounding |
| `pieces`     | Locates kinks and jumps, and halves what is between until it is smooth      |
| `survey`     | Puts it together, for each member of a batch. Start here                    |
| `period`     | Proves that a formula repeats, and finds its exact period                   |
"""
