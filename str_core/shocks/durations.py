"""How long a departure must go on before it is more likely a new level than a passing episode."""

from typing import NamedTuple

from str_core.base.arrays import Floats
from str_core.data.clock import Clock


class Durations(NamedTuple):
    """Both are in steps."""

    lasting: int
    """A departure that has gone on for this long at an end of the series is taken to be a new level."""
    longest_spike: int
    """A longer episode is two steps."""

    @classmethod
    def of(cls, clock: Clock) -> "Durations":
        # Days come in runs, such as a long weekend or a storm, and hours in whole days.
        if clock.is_sub_daily:
            day = round(1 / clock.step_days)
            return cls(max(day, 5), max(3 * day, 14))
        return cls(5, 14) if clock.has_calendar and clock.step_days < 2 else cls(3, 6)

    def chance_to_go_on(self, age: float, ahead: Floats) -> Floats:
        """The chance that a departure which has lasted `age` steps is still there so many steps `ahead`.

        The odds that it is a new level grow as the cube of its age, and are even just short of `lasting`. If
        it is not, it is expected to go on for about as long again.
        """
        odds = (age / (self.lasting - 0.5)) ** 3
        return (odds + (age / (age + ahead)) ** 2) / (odds + 1)
