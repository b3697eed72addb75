"""The automatic model on real series and on the paper's simulation, beside other tools' results."""

import itertools

import numpy as np
import pandas as pd
import pytest

from str_core import FlexibleCovariate, KFold, Model, Seasonal, Trend, WorkingDays, decompose
from tests.conformance.real_series import FILES
from tests.shared_data import shared_path

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("file", FILES)
@pytest.mark.exhaustive
def test_components_stay_on_the_datas_scale_and_none_cancels_another(file):
    for name, series in FILES[file]().items():
        fit = decompose(series)
        parts = fit.seasonal.assign(trend=fit.trend)
        estimates = fit.to_frame().filter(regex="^(?!y$|adjusted$|remainder$|calendar_adjusted)")
        assert np.isfinite(estimates).all().all(), name
        assert (
            np.ptp(parts.assign(rest=fit.remainder).dropna(), axis=0) <= 1.25 * np.ptp(series.dropna())
        ).all(), name
        for one, other in itertools.combinations(parts, 2):
            # Unrelated components have variances that add. Cancelling ones lose most of theirs in the sum.
            assert (parts[one] + parts[other]).var() > 0.7 * (parts[one].var() + parts[other].var()), (
                name,
                one,
                other,
            )


def test_lockdowns_do_not_put_a_yearly_wave_into_the_trend_before_them():
    fit = decompose(FILES["example_pedestrians_covid"]()["example_pedestrians_covid"])
    before = slice(None, "2019-06-30")
    assert (fit.trend + fit.seasonal["year"])[before].std() > 0.7 * fit.seasonal["year"][before].std()


@pytest.mark.exhaustive
def test_papers_electricity_model_needs_no_knots_or_lambdas():
    data = pd.read_csv(shared_path("data/electricity.csv"), parse_dates=["ds"])
    cycles = [Seasonal("week"), Seasonal(WorkingDays(holidays="AU-VIC"))]
    weather = [FlexibleCovariate("temperature"), FlexibleCovariate("temperature", power=2)]
    fit = Model([Trend(), *cycles, *weather], criterion=KFold(5, 336)).fit(data, time="ds", value="demand")

    assert fit.search.converged
    assert fit.remainder.idxmax().date() == pd.Timestamp("2000-02-03").date()
    assert fit.remainder.std() < 0.3 * data["demand"].std()


def test_beats_the_r_package_on_the_papers_simulation():
    parts, cell = ["trend", "weekly", "yearly", "remainder"], ["dgp", "gamma"]

    def squared_errors(truth):
        fit = decompose(truth.sum(axis=1).to_numpy(), periods=[7, 365])
        return ((truth - np.column_stack([fit.trend, fit.seasonal, fit.remainder])) ** 2).mean()

    draws = pd.read_parquet(shared_path("reference/simulated_draws.parquet"))
    ours = draws.groupby([*cell, "rep"])[parts].apply(squared_errors).groupby(cell).mean()
    peers = pd.read_csv(shared_path("reference/simulated_peer_mse.csv"))
    ratios = np.sqrt(ours / peers.query("method == 'stR'").groupby(cell)[parts].mean()).to_numpy()
    mean = np.exp(np.log(ratios).mean())
    print(f"RMSE relative to stR: geometric mean {mean:.3f}, worst cell {ratios.max():.2f}")
    assert ratios.shape == (6, 4)
    assert mean <= 0.80
    assert ratios.max() <= 1.15


@pytest.mark.exhaustive
def test_forecasts_beat_prophet():
    peers = pd.read_csv(shared_path("reference/forecast_peer_mae.csv"), index_col="unique_id")
    for name, rows in pd.read_parquet(shared_path("reference/forecast_series.parquet")).groupby("unique_id"):
        series, horizon = rows.set_index("ds")["y"], peers.loc[name, "horizon"]
        forecasts = pd.concat(decompose(series[: -k * horizon]).forecast(horizon) for k in range(1, 6))
        actual = series[forecasts.index]
        peers.loc[name, "ratio"] = (forecasts["forecast"] - actual).abs().mean() / peers.loc[
            name, "prophet_mae"
        ]
        covered = actual.between(forecasts["forecast_lower"], forecasts["forecast_upper"])
        peers.loc[name, "coverage"] = covered[actual.notna()].mean()
    mean = np.exp(np.log(peers["ratio"]).mean())
    print(
        peers[["ratio", "coverage"]].round(2),
        f"\ngeometric mean {mean:.3f}, coverage {peers['coverage'].mean():.3f}",
    )
    assert mean <= 0.75
