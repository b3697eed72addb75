"""Taking a few rows out of a factorisation must give what a new one without them does."""

import numpy as np
import pandas as pd
import pytest

from str_core import AR, Independent, Model, Seasonal, Spike, Trend, WanderingTrend
from str_core.linalg.downdates import Downdated
from str_core.regression.solving import solve_accurately, solve_like
from str_core.regression.system import MOST_OMITTED, System

TERMS = [WanderingTrend(tt=300, level=9, drift=50), Seasonal("week", tt=0, ss=0.3, st=40)]


def days(**options):
    random, dates = np.random.default_rng(0), pd.date_range("2020", periods=500)
    y = random.normal(0, 0.2, 500).cumsum() + 2 * (dates.day_of_week == 5) + random.normal(size=500)
    frame = pd.DataFrame({"y": y, "w": random.uniform(0.5, 2, 500)}, dates)
    return Model(options.pop("terms", TERMS), **options).fit(frame.drop(dates[[7, 300]]))


def without(problem, rows):
    weights = problem.weights.copy()
    weights[rows] = 0
    return problem.with_weights(weights)


@pytest.mark.parametrize("remainder", [Independent(), AR(coefficients=[0.8])])
@pytest.mark.parametrize("rows", [[], [0, 6, 7, 90, 91, 92, 497]])
def test_it_equals_a_new_factorisation(remainder, rows):
    fit = days(weights="w", remainder=remainder)
    values = np.where(np.isin(np.arange(498), rows), 1e30, fit.state.sample.values**2)
    system = System(without(fit.problem, rows).with_values(values), remainder)
    found = solve_like(fit.estimate.solution, system)
    expected = solve_accurately(system, fit.estimate.penalty_weights)
    assert isinstance(found.factor, Downdated)
    for name in ("coefficients", "weighted_residuals", "misfit", "log_variance", "edf", "penalty_traces"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7, err_msg=name)
    for call in (
        lambda one: one.forms_of_blocks([[0], [1], [0, 1]]),
        lambda one: one.factor.inverse_block(np.array([3, 400, 900])),
        lambda one: one.sensitivities(expected.coefficients),
        lambda one: one.working_vectors(),
    ):
        np.testing.assert_allclose(call(found), call(expected), atol=1e-7)


def test_many_rows_other_weights_or_a_row_that_a_term_needs_get_a_new_factorisation():
    fit = days(terms=[Trend(tt=300), Spike("2020-01-03")], remainder=Independent())
    problem, solution = fit.problem, fit.estimate.solution
    almost_alone = problem.with_weights(np.where(np.arange(498) == 2, 1e-3, 1.0))
    for other in (without(problem, 5 + np.arange(MOST_OMITTED + 1)), almost_alone):
        assert not isinstance(solve_like(solution, System(other, Independent())).factor, Downdated)
    with pytest.raises(ValueError, match="accurately"):
        solve_like(solution, System(without(problem, [2]), Independent()))
