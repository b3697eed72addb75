"""Holidays whose effect depends on the weekday, as when a shop is shut and so loses more on its best days."""

from dataclasses import replace

import numpy as np

from str_core.data.months import weekdays
from str_core.modelling.model import Model, TrialFitter
from str_core.regression.added_columns import gains_of
from str_core.terms.holidays import Holidays

# The fall in the deviance that the dependence must bring.
LEAST_GAIN = 6.0


def with_holiday_weekdays(model: Model, estimate: TrialFitter) -> Model:
    """Give the holidays the trial fit's weekly pattern, if they cancel a share of it."""
    term = next(term for term in model.terms if term.label == "holidays")
    assert isinstance(term, Holidays)
    if not any(other.whole_cycle == "week" for other in model.terms):
        return model
    pilot = estimate(model)
    problem, used = pilot.problem, pilot.problem.weights > 0
    if problem.rows.clock.step_days > 1:
        return model
    week = [block.term.whole_cycle for block in problem.design.blocks].index("week")
    pattern = problem.columns[week] @ pilot.estimate.coefficients[problem.design.slices[week]]
    weekday = weekdays(problem.rows.days("")[used])
    levels = np.bincount(weekday, pattern[used], 7) / np.maximum(np.bincount(weekday, minlength=7), 1)
    if not np.ptp(levels):
        return model
    term = replace(term, week=tuple(np.round(levels / np.ptp(levels), 3).tolist()))
    column = term.weekday_levels(problem.rows)[:, None, None]
    if all(gains_of(one, column)[0] <= LEAST_GAIN * one.variance for one in pilot.solutions):
        return model
    return replace(model, terms=[term if other.label == term.label else other for other in model.terms])
