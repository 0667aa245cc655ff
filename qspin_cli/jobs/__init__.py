"""The physics of each kind of job: its chunks, and the result that they add up to."""
