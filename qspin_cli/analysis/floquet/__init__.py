"""The maximum over all time, for one or two cosine tones, from the Floquet modes.

Let (a, b) be a normalised mode, as a function of the drive's phases; the other is (−b̄, ā). A state
with the shares c1 and c2 of the two has the excited amplitude c1·b·e^(−iεt) + c2·ā·e^(iεt). In time
the relative phase takes every value, so sup P is the largest (|c1|·|b| + |c2|·|a|)², and only the
range of |b|² is needed. `periodic` finds it for one tone or two commensurate ones, `torus` for two
incommensurate ones, and `supremum` puts it together.
"""
