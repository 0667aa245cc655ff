"""Noise: its realizations, its modes and the filter functions. The spectra are `model/spectra.py`.

| Module            | Job                                                                  |
|-------------------|----------------------------------------------------------------------|
| `realizations`    | Settles a case's seed and modes, and gives its noisy generators      |
| `modes`           | What `modes: auto` takes, and the warning of too few                 |
| `shortfall`       | What the noise above the last mode would do to the mean state        |
| `filters`         | The filter function of a drive                                       |
| `released_panels` | What of the first release a seed's meaning depends on                |
"""
