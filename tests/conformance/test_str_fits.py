"""Fits of the authors' R package at fixed λs, and the paper's electricity results."""

import numpy as np
import pandas as pd
import pytest

from str_core import Absolute, KFold, LeaveOneOut
from tests.conformance.reference_fits import build, component, read_case
from tests.shared_data import FOLDER, shared_path

CASES = sorted(path.name for path in (FOLDER / "reference/str_fits").glob("*.json")) or ["electricity.json"]

TABLE_2 = {
    "2000-02-03 14:30": 687.3,
    "2000-02-03 15:00": 871.3,
    "2000-02-03 15:30": 937.0,
    "2000-02-03 16:00": 767.2,
    "2000-02-03 16:30": 580.4,
    "2000-02-04 16:00": -569.7,
    "2000-02-10 14:30": -611.4,
    "2000-02-10 15:00": -658.9,
    "2000-02-10 15:30": -695.7,
    "2000-02-10 16:00": -728.5,
}


def case_named(name):
    return read_case(shared_path(f"reference/str_fits/{name}"))


def all_l1_objective(case):
    """At our minimiser, which need not be the R package's."""
    model, frame = build(case, loss=Absolute(l1_penalties="all"))
    fit = model.fit(frame, time="time", value="y")
    design, coefficients = fit.problem.design, fit.estimate.coefficients * fit.problem.scale
    return fit.remainder.abs().sum() + sum(
        penalty.fixed * np.abs(design.penalty_rows(penalty, 1) @ coefficients).sum()
        for penalty in design.penalties
    )


@pytest.mark.parametrize("name", CASES)
def test_matches_the_r_package(name):
    case = case_named(name)
    if case["norm"] != 2:
        assert all_l1_objective(case) == pytest.approx(case["objective"], rel=1e-5)
        return
    model, frame = build(case)
    fit = model.fit(frame, time="time", value="y")
    for spec in case["terms"]:
        np.testing.assert_allclose(
            component(fit, spec["name"]), spec["expected"], rtol=0, atol=1e-4 * frame["y"].std()
        )
    assert fit.cross_validate(LeaveOneOut()) == pytest.approx(case["loo_mse"], rel=1e-5)
    kfold = case["kfold"]
    assert fit.cross_validate(KFold(kfold["folds"], kfold["gap"])) == pytest.approx(kfold["mse"], rel=1e-5)


def test_largest_electricity_residuals_are_table_2():
    model, frame = build(case_named("electricity.json"))
    stamps = pd.read_csv(shared_path("data/electricity.csv"))["ds"].str[:16]
    remainder = model.fit(frame, time="time", value="y").remainder.set_axis(stamps)
    largest = remainder[remainder.abs().nlargest(10).index]
    assert largest.to_dict() == pytest.approx(TABLE_2, abs=0.1)


@pytest.mark.slow
def test_search_from_scratch_beats_the_papers_cross_validation_error():
    model, frame = build(case_named("electricity.json"), searched=True, criterion=KFold(5, 336))
    fit = model.fit(frame, time="time", value="y")
    assert fit.search.converged
    assert fit.search.value <= 38_368
    assert fit.cross_validate(KFold(5, 336)) == pytest.approx(fit.search.value, rel=1e-6)
