"""The formulas of Warnock et al., as the paper states them, to set beside the exact results.

| Module           | Job                                                                    |
|------------------|------------------------------------------------------------------------|
| `form`           | A Hamiltonian in the paper's symbols, and its sidebands                |
| `series`         | The truncated series U^(K,L)                                           |
| `approximations` | The closed forms for P(t)                                              |
| `gates`          | The effective Hamiltonian of a cosine drive, and the gate of a period  |

Labels such as Eq. ResLoc are those of the paper's source. Its formulas know a constant `decay`, and
no other loss.
"""
