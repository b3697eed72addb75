"""A remainder model gives its precision matrix as Q(θ) = Σ c[k](θ) Q[k] with fixed Q[k].

Then X'Q[k]X is formed once, and a new θ costs no more than new λs. The remainder's variance σ² is its
marginal one: Q is the inverse of a correlation matrix, scaled by the observation weights.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints, Sparse, from_slots
from str_core.base.draws import Draws
from str_core.base.plain import Plain

COMPLEX_STEP = 1e-30


class Entries(NamedTuple):
    """Q[part][row, column] = value, for both triangles. Repeats add up."""

    row: Ints
    column: Ints
    part: Ints
    value: Floats


Coefficients: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, Any]]


def _constant(_: np.ndarray) -> tuple[np.ndarray, Any]:
    return np.ones(1), 0.0


@dataclass(frozen=True, eq=False)
class Precision:
    """Q lives on *grid rows*: in order of time, with repeated timestamps merged and perhaps gaps filled."""

    gather: Sparse
    """Takes data rows to grid rows. An empty row is a missing remainder, which becomes an unknown."""
    ticks: Floats
    weights: Floats
    entries: Entries
    """The entries of Q before the row weights are applied."""
    coefficients: Coefficients = _constant
    """Maps θ to c and log |Q|. It must be analytic, because it is differentiated by a complex step."""
    theta: Floats = field(default_factory=lambda: np.zeros(0))
    """The given parameters, or zeros if they are to be estimated."""
    bounds: tuple[float, float] | None = None
    """The bounds of each θ, or None if θ is given."""
    from_correlation: Callable[[float], float] = math.atanh
    to_correlation: Callable[[np.ndarray], np.ndarray] = np.tanh
    """These two convert between θ and partial autocorrelations."""

    @cached_property
    def selected(self) -> Ints | None:
        """The data row that each grid row is, or None if some are merged or missing."""
        is_one_each = np.array_equal(self.gather.indptr, np.arange(len(self.weights) + 1))
        return self.gather.indices if is_one_each else None

    @property
    def is_observed(self) -> Bools:
        """Whether each grid row has a data row."""
        return np.diff(self.gather.indptr) > 0

    def on_grid(self, values: Floats) -> Floats:
        """`gather` @ values."""
        return self.gather @ values if self.selected is None else values.take(self.selected, 0)

    def simplified(self) -> "Precision":
        """If θ is given, Q needs only one part, and X'QX only one product."""
        if self.bounds is not None or len(self.theta) == 0:
            return self
        of_parts, logarithm = self.coefficients(self.theta)
        row, column, part, value = self.entries
        entries = Entries(row, column, np.zeros_like(part), value * of_parts[part])
        return replace(self, entries=entries, coefficients=lambda _: (np.ones(1), logarithm))


@dataclass(frozen=True)
class Remainder(Plain, ABC):
    merges_repeats: ClassVar[bool] = False
    """Whether rows that share a time are fitted as their mean."""

    @property
    def lags(self) -> int:
        """How many earlier remainders help to predict the next one."""
        return 0

    @property
    def is_first_order(self) -> bool:
        """Whether it is independent, or an autoregression of order 1."""
        return False

    def neighbour_correlation(self) -> float:
        """The correlation of successive remainders, once the parameters are fixed."""
        return 0.0

    def describe(self) -> str:
        return self.kind.replace("_", " ")

    @abstractmethod
    def precision(self, ticks: Floats, weights: Floats) -> Precision:
        """The precision of the rows of positive weight, whose times in steps are `ticks`."""

    def at(self, precision: Precision, theta: Floats) -> "Remainder":
        """The same model with its parameters fixed."""
        return self

    def opened(self) -> "Remainder":
        """The same model with its parameters left to be estimated, or itself if none are given."""
        return self

    def fixing(self, precision: Precision) -> Precision:
        """The `precision` of the `opened` model, with θ held at this model's parameters."""
        return precision

    def deviations(self, precision: Precision) -> Floats:
        """The standard deviation of each grid row at weight 1, in units of σ."""
        return np.ones(len(precision.weights))

    def long_run_variance(self) -> float:
        """The variance of a long mean, relative to that of independent remainders."""
        return 1.0

    def within(self, long_run_variance: float) -> "Remainder":
        """This remainder, with its correlation made to fade faster if its long-run variance is above that."""
        return self

    def prediction(self, ahead: Floats) -> tuple[Floats, Floats]:
        """For times `ahead` of the last grid row: weights on the last rows, and the variance left."""
        return np.zeros((len(ahead), 0)), np.ones(len(ahead))

    def draw_surprises(self, ahead: Floats, draws: Draws) -> Floats:
        """(times, paths): the errors of `prediction` at increasing times, each scaled to unit variance."""
        return draws.normal(len(ahead))


def on_observed_rows(ticks: Floats, weights: Floats, entries: Callable[[Ints], Entries]) -> Precision:
    used = np.flatnonzero(weights > 0)
    gather = from_slots(used[:, None], np.ones((len(used), 1)), len(weights))
    return Precision(gather, ticks[used], weights[used], entries(used))


def _identity(used: Ints) -> Entries:
    places = np.arange(len(used))
    return Entries(places, places, np.zeros_like(places), np.ones(len(used)))


@dataclass(frozen=True)
class Independent(Remainder, kind="independent"):
    """A remainder without correlation, as in the paper's basic model.

    Its `kind` in plain data is "independent".

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> round(str_core.Model([str_core.Trend()], remainder=str_core.Independent()).fit(y).sigma)
    1
    """

    @property
    def is_first_order(self) -> bool:
        return True

    def precision(self, ticks: Floats, weights: Floats) -> Precision:
        return on_observed_rows(ticks, weights, _identity)
