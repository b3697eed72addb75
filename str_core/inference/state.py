"""The fitted state: all that forecasts, plots, storage and monitoring need to know of a fit."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.rate_noise import RateNoise
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.data.tables import Table
from str_core.data.transforms import Transform
from str_core.estimators.base import Estimate
from str_core.inference.damping import DampingRule
from str_core.inference.denominators import usual_denominators
from str_core.inference.noise import Noise
from str_core.inference.phases import whole_cycles
from str_core.inference.posterior import Posterior
from str_core.inference.readings import HaltedReading, LinearReading, Reading
from str_core.inference.tables import (
    Curve,
    component_columns,
    follows_calendar,
    is_level,
    on_original_scale,
    require_scale,
    with_interval,
)
from str_core.inference.units import ReadingInUnits, Units
from str_core.regression.problem import Problem
from str_core.terms.base import Term


@dataclass(frozen=True, eq=False)
class FittedState:
    sample: Sample
    problem: Problem
    estimate: Estimate
    transform: Transform
    """The transform from the data's scale to the one on which the terms add up."""
    weights_column: str | None = None
    damping_rule: DampingRule = field(default_factory=DampingRule)
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """Limits of the data's values, which forecasts and ranges keep to."""
    noise: Noise | None = None
    """The calibrated noise. If None, future noise is normal, with the remainder's average variance."""
    dispersion: float | None = None
    """Under a count likelihood, a count with mean μ has the variance μ + dispersion × μ²."""
    has_searched_shocks: bool = False
    """Whether the fit looked for shocks, so that forecasts allow for another scenario for the latest one."""
    rate_noise: RateNoise | None = None

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.problem, self.estimate, self.damping_rule, self.working_values)

    @cached_property
    def working_values(self) -> Floats:
        """The y of the Gaussian model behind the intervals, in the problem's units."""
        problem = self.problem
        if self.dispersion is None:
            return problem.y
        linear = problem.matrix @ self.estimate.coefficients
        relative = self.sample.values / np.exp(linear * problem.scale + problem.offset) - 1
        return np.where(problem.weights > 0, linear + relative / problem.scale, 0.0)

    @cached_property
    def terms(self) -> list[Term]:
        """The terms in the order of the results: the trend, the seasons from the shortest, the effects."""
        return [block.term for block in self.problem.design.blocks]

    @property
    def sigma(self) -> float:
        """The remainder's standard deviation at weight 1, on the scale of the transform."""
        return float(np.sqrt(self.estimate.variance) * self.problem.scale)

    @cached_property
    def at_fitted_rows(self) -> LinearReading:
        return self.read(self.sample)

    def read(self, sample: Sample, damping: float | None = None) -> LinearReading:
        """The terms on the scale of the regression, at the rows of `sample` or `sample.later(...)`."""
        return LinearReading(self.posterior, sample.rows, self.transform.forward(sample.values), damping)

    @property
    def reported_transform(self) -> Transform:
        """The transform from the data's scale to the one on which users see the components."""
        return Transform() if self.transform.is_internal else self.transform

    @property
    def has_growth(self) -> bool:
        """Whether the regression is on the internal scale of a `Growth`."""
        return self.transform.is_internal and self.dispersion is None

    @cached_property
    def _units(self) -> Units:
        return Units(self.transform, self.posterior, self.at_fitted_rows)

    def as_reported(self, linear: LinearReading, sample: Sample) -> Reading:
        """The components as users see them: with a smooth trend, in the data's units, and with any halts."""
        reading: Reading = linear.smoothed
        if self.transform.is_internal:
            reading = ReadingInUnits(linear.smoothed, self._units, sample.values)
        if not self.problem.halts:
            return reading
        return HaltedReading(reading, self.reported_transform.forward(self.held_values(sample.rows)))

    def held_values(self, rows: Rows) -> Floats:
        """The value at which the series stood still in each row, or NaN. An unfinished halt goes on."""
        problem, held = self.problem, np.full(len(rows), np.nan)
        fitted = problem.weights > 0
        for halt in problem.halts:
            value = self.sample.values[fitted & (halt.at(problem.rows.ticks) > 0)][0]
            is_open = halt.at(problem.rows.ticks[fitted].max(keepdims=True)).item()
            held[rows.ticks >= halt.start if is_open else halt.at(rows.ticks) > 0] = value
        return held

    @property
    def shock_columns(self) -> slice:
        """The coefficients of the problem's `shocks`, which are the last of the trend's."""
        end = self.problem.design.slices[0].stop
        return slice(end - len(self.problem.shocks), end)

    @property
    def shock_sizes(self) -> Floats:
        """The sizes of the problem's `shocks`, on the scale of the regression."""
        return self.estimate.coefficients[self.shock_columns] * self.problem.scale

    @cached_property
    def components(self) -> Reading:
        """The components at the fitted rows, on the scale on which they are reported."""
        return self.as_reported(self.at_fitted_rows, self.sample)

    def weights_at(self, rows: Rows) -> Floats:
        """The weights of any rows: the user's, times those that follow from a rate's denominators."""
        given = self.given_weights_at(rows)
        return (
            given if self.rate_noise is None else given * self.rate_noise.weights(self.denominators_at(rows))
        )

    def given_weights_at(self, rows: Rows) -> Floats:
        """The user's weights at any rows. Those without one get the mean weight of the fitted rows."""
        if self.weights_column is None:
            return np.ones(len(rows))
        given = rows.numbers(self.weights_column)
        return np.where(given > 0, given, self.mean_given_weight)

    @property
    def mean_given_weight(self) -> float:
        if self.weights_column is None:
            return 1.0
        return float(self.sample.rows.numbers(self.weights_column)[self.problem.weights > 0].mean())

    def denominators_at(self, rows: Rows) -> Floats:
        """A rate's denominators at any rows. Those without a positive one get the usual one."""
        assert self.sample.per is not None
        if ((given := rows.numbers(self.sample.per)) > 0).all():
            return given
        return np.where(given > 0, given, usual_denominators(self.sample, whole_cycles(self.problem), rows))

    def table(
        self, level: float, scale: Literal["fit", "original"], new: Any = None, damping: float | None = None
    ) -> Table:
        """The table of `Fit.to_frame`."""
        require_scale(scale)
        sample = self.sample if new is None else self.sample.later(new)
        own = new is None and damping is None
        reading = self.components if own else self.as_reported(self.read(sample, damping), sample)
        columns = {"y": reading.y} | component_columns(self.terms, reading.curves, level)
        columns |= {
            "adjusted": reading.y - reading.total("seasonal"),
            "remainder": reading.y - reading.total(),
        }
        # Without such effects, these two would only repeat the trend and the adjusted series.
        if any(term.is_level and term.role != "trend" for term in self.terms):
            columns |= with_interval("level", reading.curve_of(is_level), level)
        if any(term.is_calendar_effect for term in self.terms):
            calendar = reading.curve_of(follows_calendar)
            adjusted = Curve(reading.y - calendar.estimate, calendar.error)
            columns |= with_interval("calendar_adjusted", adjusted, level)
        if scale == "original":
            columns = on_original_scale(columns, self.terms, self.reported_transform) | {"y": sample.values}
        return Table(sample.index, columns)
