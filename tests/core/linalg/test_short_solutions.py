"""A short series is solved through the covariance of its rows, which must agree with the normal equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from str_core import AR, Easter, Independent, Model, Seasonal, StaticCovariate, Trend, WanderingTrend
from str_core.regression import short
from str_core.regression.short import ShortSolution
from str_core.regression.solving import solve
from str_core.regression.swept import SweptSolution
from str_core.regression.system import System

YEAR = Seasonal("year", tt=0)
TERMS = {
    "automatic": [WanderingTrend(), YEAR],
    "jumps and effects": [WanderingTrend(jumps=["2012-05-15"]), YEAR, StaticCovariate("x"), Easter()],
    "fixed pattern": [WanderingTrend(knots=20), Seasonal("year", knots=1)],
    "free slope": [Trend(knots=30), YEAR],
    "no constant": [YEAR],
    "no season": [WanderingTrend(tt=np.inf, drift=np.inf)],
}


def months(rows="whole"):
    random = np.random.default_rng(3)
    frame = pd.DataFrame(
        {"x": random.normal(size=90), "w": 1.0}, pd.date_range("2010", periods=90, freq="MS")
    )
    frame["y"] = random.normal(size=90).cumsum() + 3 * np.sin(frame.index.month) + random.normal(size=90)
    if rows == "untidy":
        frame["w"] = random.uniform(0.2, 3, 90)
        frame.loc[frame.index[[5, 40, 41, 42]], "y"] = np.nan
        return frame.sample(frac=1, random_state=0)
    return frame


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("rows", ["whole", "untidy"])
@pytest.mark.parametrize(
    ("remainder", "theta"), [(AR(1), [0.7]), (AR(1), [-0.3]), (AR(1), [0.0]), (Independent(), [])]
)
def test_both_solutions_agree_with_the_inverse_of_the_normal_equations(terms, rows, remainder, theta):
    problem = Model(TERMS[terms], weights="w").fit(months(rows), value="y").problem
    system, random = System(problem, remainder), np.random.default_rng(0)
    weights = problem.balanced_penalty_weights * np.exp(random.uniform(0, 5, len(problem.design.penalties)))
    dense, swept = solve(system, weights, np.array(theta)), SweptSolution(system, weights, np.array(theta))
    assert isinstance(dense, ShortSolution)

    matrix, rough = system.matrix.toarray(), system.penalty_rows.toarray()
    normal = matrix.T @ swept.precision @ matrix + rough.T @ (weights[system.penalty_of_row, None] * rough)
    inverse, everything = np.linalg.inv(normal), range(len(problem.columns))
    right, values = random.normal(size=(len(normal), 3)), random.normal(size=(len(problem.y), 2))
    first = problem.matrix.toarray() * (np.arange(len(normal)) < problem.design.slices[0].stop)

    def close(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-7 * max(np.abs(expected).max(), 1e-3))

    for solution in (dense, swept):
        close(solution.coefficients, inverse @ matrix.T @ (swept.precision @ system.y))
        close(solution.factor.solve(right), inverse @ right)
        close(solution.factor.inverse_block(np.array([0, 7, 3])), inverse[np.ix_([0, 7, 3], [0, 7, 3])])
        close(solution.factor.quadratic_forms(sparse.csr_array(matrix)), np.diag(matrix @ inverse @ matrix.T))
        whole = np.diag(problem.matrix @ inverse @ problem.matrix.T)
        close(solution.forms_of_blocks([[0], everything]), [np.diag(first @ inverse @ first.T), whole])
        close(solution.forms_of_blocks([everything]), [whole])
    for name in ("residuals", "weighted_residuals", "misfit", "log_variance", "edf", "penalty_traces"):
        close(getattr(dense, name), getattr(swept, name))
    close(dense.variance_slopes(), swept.variance_slopes())
    close(dense.penalised_misfit_of(values), swept.penalised_misfit_of(values))
    close(*(sum(a.T @ b for a, b in one.misfit_factors(one.working_vectors())) for one in (dense, swept)))


def test_a_trend_that_dwarfs_the_noise_is_left_to_the_normal_equations():
    model = Model([WanderingTrend(tt=1e-4, level=1, drift=1), Seasonal("year", tt=0, ss=1, st=9)])
    assert isinstance(model.fit(months()["y"]).estimate.solution, SweptSolution)


def test_a_fit_is_the_same_either_way(monkeypatch):
    frame = months("untidy")[["y", "w"]]
    model = Model(TERMS["automatic"], weights="w").fit(frame).model
    dense = model.fit(frame)
    monkeypatch.setattr(short.ShortRows, "of", lambda *_: None)
    monkeypatch.setattr("str_core.regression.problem.MOST_SHARED_ROWS", 0)
    swept = model.fit(frame)
    assert (type(dense.estimate.solution), type(swept.estimate.solution)) == (ShortSolution, SweptSolution)
    np.testing.assert_allclose(dense.to_frame(), swept.to_frame(), atol=1e-8)
    np.testing.assert_allclose(dense.forecast(30), swept.forecast(30), atol=1e-8)
    assert dense.aic == pytest.approx(swept.aic)
