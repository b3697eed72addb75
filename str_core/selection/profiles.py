"""The likelihood of other values on a tuned system's rows, such as the same series on other scales."""

from dataclasses import replace
from typing import Protocol

from str_core.base.arrays import Floats
from str_core.regression.solving import solve
from str_core.selection.approximation import Approximation
from str_core.selection.base import SMALLEST_MISFIT
from str_core.selection.reml import profile
from str_core.selection.tuning import Tuning, tune
from str_core.selection.whittle import Whittle


class Profiles(Protocol):
    """Each method gives a number for each column of the values."""

    def misfits(self, penalty_weights: Floats) -> Floats:
        """The penalised misfits at these λ²s, and at the tuned θ."""

    def deviances(self, tuned_for: int | None = None) -> Floats:
        """The criterion at the tuned parameters, or at those that suit one of the columns."""


def profiles_of(tuning: Tuning, values: Floats) -> Profiles:
    """`values` has a row for each data row."""
    if tuning.approximation is None:
        return _Exact(tuning, values)
    return _Approximate(tuning, tuning.approximation, values)


class _Exact:
    def __init__(self, tuning: Tuning, values: Floats) -> None:
        self._tuning, self._values = tuning, values

    def misfits(self, penalty_weights: Floats) -> Floats:
        system = self._tuning.system
        misfits = solve(system, penalty_weights, self._tuning.parameters[1]).penalised_misfit_of(self._values)
        return misfits + SMALLEST_MISFIT * system.observations

    def deviances(self, tuned_for: int | None = None) -> Floats:
        tuning, solution = self._tuning, self._tuning.finished[0]
        if tuned_for is not None:
            system = tuning.system.for_values_of(replace(tuning.system.problem, y=self._values[:, tuned_for]))
            solution = tune(system, tuning.criterion, tuning.log)[0]
        return profile(solution, self._values)


class _Approximate:
    def __init__(self, tuning: Tuning, approximation: Approximation, values: Floats) -> None:
        self._tuned, self._approximation = tuning.parameters, approximation
        self._whittle = Whittle(approximation.periodogram, tuning.system.precision.on_grid(values))

    def misfits(self, penalty_weights: Floats) -> Floats:
        return self._whittle.misfits(penalty_weights, self._tuned[1])

    def deviances(self, tuned_for: int | None = None) -> Floats:
        tuned = self._tuned if tuned_for is None else self._approximation.retuned(self._whittle, tuned_for)
        return self._whittle.deviances(*tuned)
