"""One resonance line, as the search holds it before it goes into the table."""

from dataclasses import dataclass

# A line's status. It has a width of its own; or it runs into a neighbour; or it is two lines that
# coincide; or it is too narrow to be measured in double precision.
RESOLVED, OVERLAPPING, DOUBLE, UNRESOLVED = "resolved", "overlapping", "double", "unresolved"
# How near z, the mode's mean ⟨σz⟩, comes to 0 at a line's center, before a last secant step.
CENTERED = 1e-7


@dataclass(frozen=True)
class Line:
    """A located resonance."""

    center: float
    label: int  # by which its detector knows it
    gap: float  # between the quasi-energies at the center: twice the Rabi frequency
    reach: float  # about half the width: the gap over the slope of the detuning
    status: str
