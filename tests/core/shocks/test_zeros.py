"""Shocks among zeros: outages that are broken or made up for, launches, and rare sales."""

import numpy as np
import pandas as pd
import pytest

from str_core import decompose


def steady(freq="D", count=200):
    return pd.Series(
        np.random.default_rng(0).normal(100, 3, count), pd.date_range("2001", periods=count, freq=freq)
    )


@pytest.mark.parametrize(("freq", "dead"), [("D", 30), ("MS", 12)])
@pytest.mark.parametrize("back", [1, 3])
def test_one_stray_order_does_not_revive_a_dead_series(freq, dead, back):
    y = steady(freq)
    y.iloc[-dead:], y.iloc[-back] = 0, 1
    assert decompose(y).forecast(6)["forecast"].max() < 10


@pytest.mark.parametrize("freq", ["D", "MS"])
def test_a_backlog_shows_that_an_outage_is_over(freq):
    y = steady(freq, 72)
    y.iloc[-4:] = [0, 0, 0, 400]
    assert decompose(y).forecast(6)["forecast"].tolist() == pytest.approx([100] * 6, abs=10)


@pytest.mark.parametrize("rounded", [False, True])
def test_the_time_before_a_launch_is_a_halt_even_if_it_is_most_rows(rounded):
    y = steady(count=260).round(0 if rounded else 6)
    y.iloc[:160] = 0
    fit = decompose(y)
    assert fit.shocks["kind"].tolist() == ["halt"] and fit.anomalies()["start"].tolist() == [y.index[160]]


@pytest.mark.parametrize("stop", [210, 300])
def test_two_months_without_any_of_three_orders_a_day_are_an_event(stop):
    y = pd.Series(np.random.default_rng(0).poisson(3, stop), pd.date_range("2023", periods=stop))
    y.iloc[150:210] = 0
    fit = decompose(y)
    assert fit.shocks["kind"].tolist() == ["halt"] and len(fit.anomalies()) == 1


@pytest.mark.parametrize("seed", range(4))
def test_rare_sales_are_no_spikes(seed):
    random = np.random.default_rng(seed)
    y = pd.Series(
        (random.random(300) < 0.05) * random.lognormal(4, 0.5, 300), pd.date_range("2023", periods=300)
    )
    fit = decompose(y)
    assert len(fit.shocks) <= 1 and fit.forecast(7, mean=True)["forecast_mean"].mean() > y.mean() / 3


@pytest.mark.parametrize("visits", [1, 5])
def test_a_row_whose_visits_were_not_logged_leaves_a_rates_noise_alone(visits):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"visits": random.poisson(2000, 180)}, pd.date_range("2024", periods=180))
    table["orders"] = random.binomial(table["visits"], 0.05)
    table.loc[table.index[100], "visits"] = visits
    noise = decompose(table, value="orders", per="visits").model.rate_noise
    assert noise.sampling == pytest.approx((0.05 * 0.95 / 2000) ** 0.5, rel=0.2)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_that_have_stopped_are_forecast_as_zero(family):
    y = steady().round()
    y.iloc[150:] = 0
    fit = decompose(y, family=family)
    assert not fit.forecast(14)["forecast"].any() and fit.forecast_total(14)["median"].item() == 0


@pytest.mark.parametrize("halted", [slice(60), slice(140, None)])
def test_the_size_of_a_halt_is_the_jump_of_the_trend_at_its_edge(halted):
    y = steady()
    y += np.arange(200) + 50 * (y.index.day_of_week == 5)
    level = 100 + 50 / 7 + (halted.start or halted.stop)
    y.iloc[halted] = 0
    assert decompose(y).shocks["size"].tolist() == pytest.approx([-level], abs=5)
