"""The maximum over all time, for a periodic drive or two tones, from the Floquet modes.

Let (a, b) be a normalised mode, as a function of the drive's phases; the other is (−b̄, ā). A state
with the shares c1 and c2 of the two has the excited amplitude c1·b·e^(−iεt) + c2·ā·e^(iεt). In time
the relative phase takes every value, so sup P is the largest (|c1|·|b| + |c2|·|a|)², and only the
range of |b|² is needed.

| Module          | Job                                                                       |
|-----------------|---------------------------------------------------------------------------|
| `tones`         | The form of one tone on the level and one on the coupling                 |
| `reduction`     | Brings a drive to that form where it can, however the drive is written    |
| `period_map`    | The modes of any periodic H, from its propagator over one period          |
| `symmetric`     | The same for one tone or two commensurate ones, whose symmetry saves work |
| `general`       | Batches of all other periodic drives, in which each point has its period  |
| `torus`         | The modes of two incommensurate tones, as Fourier coefficients            |
| `torus_summary` | The range of the excited share that those give                            |
| `unsplit`       | Their maximum where the levels coincide, and the relative phase is fixed  |
| `batch`         | Gives each point of a scan the method that suits it                       |
| `supremum`      | The result, with its error, and what to do where the modes are uncertain  |
"""
