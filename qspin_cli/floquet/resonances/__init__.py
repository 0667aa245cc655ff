"""Finds the resonances along one frequency axis, however narrow they are.

Let z be ⟨σz⟩ of a Floquet mode, averaged over the drive. Following Shirley (1965), a line's center
is where z = 0 and its width is the distance between z = ±1/√2. z swings within the line's width,
which no grid can hit. But z times the gap between the quasi-energies is smooth, and crosses zero
once at each line.

| Module      | Job                                                                    |
|-------------|------------------------------------------------------------------------|
| `theory`    | The axis that is searched, and where the paper expects lines along it  |
| `detectors` | That smooth function, for a periodic drive and for two tones           |
| `locating`  | Closes in on its zeros, and measures the lines                         |
| `finder`    | Makes the table, and warns of what it leaves out                       |
"""
