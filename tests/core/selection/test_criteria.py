import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear, minimize_scalar

from str_core import (
    AR,
    REML,
    Independent,
    InputError,
    KFold,
    LeaveOneOut,
    Model,
    Seasonal,
    StaticCovariate,
    Trend,
)
from str_core.regression.system import System
from str_core.selection.steps import bounded_step
from tests.core.dense import DenseFit, autoregressive_correlation
from tests.core.drawn_models import GRAPHS, draw

MOSTLY_FINITE = (0, math.inf, *["finite"] * 5)


def fitted(frame, terms, remainder=None, **options):
    return Model(terms, remainder=remainder or Independent(), **options).fit(frame, time="t", value="y")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("criterion", "remainder", "regular", "theta"),
    [
        (LeaveOneOut(), Independent(), False, []),
        (KFold(4, 3), Independent(), False, []),
        (KFold(3, 5), AR(coefficients=[0.5, -0.2]), True, []),
        (REML(), Independent(), False, []),
        (REML(), AR(), True, [0.6]),
        (REML(), AR(), True, [-0.4]),
        (REML(), AR(), False, [0.3]),
        (REML(), AR(3), True, [0.7, -0.3, 0.2]),
    ],
    ids=str,
)
def test_gradient_matches_finite_differences(criterion, remainder, regular, theta, seed):
    frame, terms, _ = draw(seed, regular=regular, lambdas=["finite"])
    frame["w"] = np.random.default_rng(seed).uniform(0.5, 2, len(frame))
    fit = fitted(frame, terms, weights="w")
    system = System(fit.problem, remainder)
    objective, count = criterion.objective(system), len(fit.estimate.penalty_weights)

    def at(point):
        return objective(np.exp(point[:count]), point[count:] if theta else system.precision.theta)

    point = np.append(np.log(fit.estimate.penalty_weights), theta)
    numeric = [(at(point + step).value - at(point - step).value) / 8e-3 for step in 4e-3 * np.eye(len(point))]
    np.testing.assert_allclose(
        at(point).slope().gradient, numeric, rtol=1e-4, atol=1e-6 * np.abs(numeric).max()
    )


@pytest.mark.parametrize("seed", range(21))
def test_reml_differences_match_the_likelihood_of_contrasts(seed):
    frame, terms, surfaces = draw(seed, regular=True, lambdas=MOSTLY_FINITE, graph=list(GRAPHS)[seed % 7])
    if seed % 3 == 0:
        terms[1], surfaces[1].lambdas["tt"] = replace(terms[1], tt=0), 0
    times, y = frame["t"].to_numpy(), frame["y"].to_numpy()
    fit = fitted(frame, terms)
    objective = REML().objective(System(fit.problem, AR()))
    ours, theirs = [], []
    for factors, correlation in [({"tt": 1, "ss": 1, "st": 1}, 0.2), ({"tt": 3, "ss": 0.2, "st": 7}, 0.7)]:
        changed = [replace(s, lambdas={k: v * factors[k] for k, v in s.lambdas.items()}) for s in surfaces]
        theirs.append(
            DenseFit(times, y, changed, autoregressive_correlation([correlation], times)).deviance()
        )
        weights = np.array([(p.fixed * factors[p.name]) ** 2 for p in fit.problem.design.penalties])
        ours.append(objective(weights, np.arctanh([correlation])).value)
    assert ours[1] - ours[0] == pytest.approx(theirs[1] - theirs[0], abs=1e-5)


@pytest.mark.parametrize("criterion", [LeaveOneOut(), KFold(4, 3)], ids=str)
def test_cross_validation_equals_refitting_without_the_rows(criterion):
    frame, terms, surfaces = draw(2, lambdas=["finite"])
    dense = DenseFit(frame["t"].to_numpy(), frame["y"].to_numpy(), surfaces)
    rows = np.flatnonzero(dense.seen)
    fold = rows if criterion == LeaveOneOut() else rows // 3 % 4
    errors = []
    for index in np.unique(fold):
        kept = np.append(fold != index, np.ones(len(dense.penalty), dtype=bool))
        beta = np.linalg.lstsq(dense.stacked[kept], dense.target[kept])[0]
        errors.extend(dense.target[~kept] - dense.stacked[~kept] @ beta)
    assert fitted(frame, terms).cross_validate(criterion) == pytest.approx(
        np.mean(np.square(errors)), rel=1e-7
    )


def wavy(count=150):
    t = np.arange(count)
    noise = np.random.default_rng(3).normal(0, 0.3, count)
    return pd.DataFrame({"t": t, "y": np.sin(t / 12) + np.cos(2 * np.pi * t / 6) + noise})


@pytest.mark.parametrize("criterion", [LeaveOneOut(), KFold(5, 2)], ids=str)
def test_search_finds_the_minimum_and_keeps_fixed_lambdas(criterion):
    season = Seasonal(6, tt=0, ss=0.1, st=30)
    fit = fitted(wavy(), [Trend(), season], criterion=criterion)

    def error(log_tt):
        return fitted(wavy(), [Trend(tt=math.exp(log_tt)), season]).cross_validate(criterion)

    assert fit.search.value == pytest.approx(minimize_scalar(error, bounds=(0, 7)).fun, rel=1e-3)
    assert (fit.model.terms[1].ss, fit.model.terms[1].st) == (0.1, 30)
    assert fit.search.parameters == ("trend.tt",)
    assert (fit.model.terms[0].tt, fit.search.value) in fit.search.path


def test_progress_hears_of_every_evaluation_and_a_refit_searches_nothing():
    heard = []
    fit = Model([Trend(), Seasonal(6)]).fit(wavy(), time="t", progress=lambda *report: heard.append(report))
    assert heard == [(number + 1, step[-1]) for number, step in enumerate(fit.search.path)]
    again = fit.model.fit(wavy(), time="t")
    assert again.search is None
    np.testing.assert_allclose(again.to_frame(), fit.to_frame(), atol=1e-6)
    assert fit.model.fit(wavy(200), time="t").search is None


@pytest.mark.parametrize("criterion", [LeaveOneOut(), KFold(5, 2)], ids=str)
def test_row_that_alone_determines_a_coefficient_is_not_scored(criterion):
    frame = wavy().assign(spike=lambda rows: rows["t"] == 40)
    terms = [Trend(tt=20), Seasonal(6, knots=1, ss=0.1)]
    with_dummy = fitted(frame, [*terms, StaticCovariate("spike")]).cross_validate(criterion)
    without_row = fitted(frame.assign(y=frame["y"].mask(frame["spike"])), terms).cross_validate(criterion)
    assert with_dummy == pytest.approx(without_row)


def test_kfold_takes_the_remainders_correlation_from_reml():
    terms = [Trend(), Seasonal(6, tt=0)]
    by_folds = fitted(wavy(), terms, AR(), criterion=KFold(5, 12))
    assert by_folds.model.remainder == fitted(wavy(), terms, AR()).model.remainder
    assert by_folds.search.criterion == "kfold"


def test_undefined_cross_validation_is_refused():
    with pytest.raises(InputError, match="not the leave-one-out error"):
        Model([Trend()], remainder=AR(), criterion="loo")
    with pytest.raises(InputError, match="smaller gap"):
        fitted(wavy(), [Trend()], criterion=KFold(5, 500))
    with pytest.raises(InputError, match=r"cannot determine .*'6'"):
        fitted(wavy(), [Trend(), Seasonal(6, knots=1, ss=0)], criterion=KFold(3, 1))


def test_bounded_steps_solve_their_quadratic_programmes():
    random = np.random.default_rng(0)
    roots, targets = (
        random.normal(size=(300, 9, 6)),
        random.normal(size=(300, 9)) * random.uniform(0, 4, (300, 1)),
    )
    low, high = -random.random((300, 6)) * (random.random((300, 6)) > 0.3), random.random((300, 6))
    cases = zip(roots, targets, low, high, strict=True)
    expected = [lsq_linear(root, target, limits, method="bvls").x for root, target, *limits in cases]
    found = list(map(bounded_step, -(targets[:, None] @ roots)[:, 0], roots.mT @ roots, low, high))
    np.testing.assert_allclose(found, expected, atol=1e-6)
