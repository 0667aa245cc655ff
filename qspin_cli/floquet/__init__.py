"""What a drive that repeats, or has two tones, does over all time: Floquet modes and steady states.

Start at `steady.one_period`, the evolution through one period of any periodic `Generator`.
Its modes are in `evolution/modes.py`, and baths in their basis in `evolution/secular.py`.

| Module         | Job                                                                        |
|----------------|----------------------------------------------------------------------------|
| `steady`       | `one_period`, with its `steady_state`                                      |
| `two_tones`    | The steady state under two incommensurate tones                            |
| `fluorescence` | The steady state's emission, absorption and g²                             |
| `tones`        | Brings a drive to one tone on the level and one on the coupling, if it can |
| `period_map`   | The modes of a scan's periodic points, in batches by cost and symmetry     |
| `torus`        | The modes of two incommensurate tones, as Fourier coefficients             |
| `lattice`      | The eigenvectors that those take                                           |
| `strong_tones` | The same modes by doubling a period's map, where they have many harmonics  |
| `supremum`     | The maximum over all time, and what to do where the modes are uncertain    |
| `branches`     | Keeps a scan's quasi-energies on one branch                                |
| `resonances`   | The lines along one axis of a scan                                         |
"""
