"""Which of an ensemble's trajectories are stored."""

from typing import NamedTuple

from qspin_cli.spec import limits
from qspin_cli.spec.noise import Noise, Sources, sources_of
from qspin_cli.spec.problems import InputError, Problem

# All trajectories are stored up to this many realizations × (times + modes), and past it only the
# first few. U is stored with them up to this many realizations × times.
ALL_TRAJECTORIES = 5_000_000
FIRST_TRAJECTORIES = 100
WITH_PROPAGATORS = 1_000_000


class Kept(NamedTuple):
    """How many trajectories are stored, and whether with their U or channel."""

    realizations: int  # the first so many
    with_maps: bool

    @classmethod
    def of(cls, noise: Noise | Sources, times: int, modes: int) -> "Kept":
        """What fits, or what `noise.keep` asks for. Raises InputError if that is too many."""
        count, fitting = noise.count, max(1, ALL_TRAJECTORIES // (times + modes))
        keep = noise.keep or (count if count <= fitting else min(fitting, FIRST_TRAJECTORIES))
        kept = min(count, keep) if isinstance(keep, int) else count
        if (values := kept * (times + modes)) > limits.STORED_VALUES:
            raise InputError(
                Problem(
                    f"would store {values:,} values, and the limit is {limits.STORED_VALUES:,};"
                    " keep fewer realizations, or take fewer times",
                    (*next(iter(sources_of(noise))).split("."), "keep"),
                )
            )
        return cls(kept, kept == 1 or kept * times <= WITH_PROPAGATORS)

    def notes(self, count: int, maps: str) -> tuple[str, ...]:
        """What a result of so many realizations leaves out."""
        notes = []
        if self.realizations < count:
            notes.append(
                f"the statistics cover all {count:,} realizations, and the first"
                f" {self.realizations:,} trajectories are stored; noise.keep changes that"
            )
        if not self.with_maps:
            notes.append(
                f"{maps} is not stored for so many trajectories; a smaller noise.keep restores it"
            )
        return tuple(notes)
