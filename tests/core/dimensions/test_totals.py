"""`decompose_many` and `backtest` with several keys and totals, against planted truths."""

import pickle

import numpy as np
import pandas as pd
import pytest

import str_core as s

ALL, KEYS = "(all)", ["shop", "line"]
MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS")
TRAINING = MONTHS[:60]


def wave(times, phase=0.0):
    return 1 + 0.3 * np.sin(2 * np.pi * (times.month.to_numpy() + phase) / 12)


def part(shop, line, times=TRAINING, level=100, phase=0.0, noise=0.02):
    random = np.random.default_rng([shop, ord(line)])
    y = level * wave(times, phase) * random.lognormal(0, noise, len(times))
    return pd.DataFrame({"shop": shop, "line": line, "ds": times, "y": y})


def panel(last=None):
    """Four parts, of which the last can be replaced."""
    parts = [
        part(1, "a"),
        part(1, "b", level=50),
        part(2, "a", level=30),
        part(2, "b") if last is None else last,
    ]
    return pd.concat(parts, ignore_index=True)


def rows(table, shop=ALL, line=ALL):
    return table[(table["shop"] == shop) & (table["line"] == line)].set_index("ds")


def assert_adds_up(table, column, per=None):
    table = table.assign(amount=table[column] * (1 if per is None else table[per]))
    is_part = (table[KEYS] != ALL).all(axis=1)
    for key, total in table[~is_part].groupby(KEYS, sort=False):
        parts = table[is_part]
        for name, value in zip(KEYS, key, strict=True):
            parts = parts if value == ALL else parts[parts[name] == value]
        sums = parts.groupby("ds")["amount"].sum()
        np.testing.assert_allclose(total["amount"], sums[total["ds"]], rtol=1e-10, atol=1e-9)


def summed(table, pattern):
    return table.filter(regex=f"^({pattern})").filter(regex="(?<!_lower)(?<!_upper)$").sum(axis=1)


def assert_coherent(fits, **options):
    past, ahead = fits.to_frame(), fits.forecast(12, **options)
    assert_adds_up(past, "adjusted")
    assert_adds_up(ahead, "forecast")
    for table, whole in ((past, "y"), (ahead, "forecast")):
        np.testing.assert_allclose(summed(table, "trend|seasonal|effect|remainder"), table[whole], atol=1e-8)
        np.testing.assert_allclose(summed(table, "trend|seasonal|effect"), table["fitted"], atol=1e-8)
    np.testing.assert_allclose(past["y"] - summed(past, "seasonal"), past["adjusted"], atol=1e-8)
    assert ahead["forecast"].between(ahead["forecast_lower"], ahead["forecast_upper"]).all()
    return past, ahead


@pytest.fixture(scope="module")
def fits():
    return s.decompose_many(panel().astype({"line": "category"}), KEYS, totals=True)


def test_results_add_up_and_tables_have_the_keys(fits):
    past, ahead = assert_coherent(fits)
    np.testing.assert_allclose(fits[ALL, ALL].observed, panel().groupby("ds")["y"].sum())
    np.testing.assert_allclose(rows(ahead)["forecast"], 280 * wave(MONTHS[60:]), rtol=0.03)
    assert list(fits)[:5] == [(ALL, ALL), (1, ALL), (2, ALL), (ALL, "a"), (ALL, "b")]
    for table in (past, ahead, fits.status, fits.anomalies()):
        assert list(table)[:2] == KEYS
    assert set(ahead["shop"]) == {ALL, 1, 2}


def test_forecasts_do_not_depend_on_the_level_and_means_add_up(fits):
    both, usual = fits.forecast(3, level=[50, 95], mean=True), fits.forecast(3)
    np.testing.assert_array_equal(
        both[["forecast", "forecast_upper_95"]], usual[["forecast", "forecast_upper"]]
    )
    assert (both["forecast_upper_50"] < both["forecast_upper_95"]).all()
    assert_adds_up(both, "forecast_mean")
    np.testing.assert_array_equal(fits.to_frame([80])["adjusted"], fits.to_frame()["adjusted"])


def test_a_copy_gives_the_same_forecasts(fits):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fits)).forecast(3), fits.forecast(3))


def test_one_key_with_numbered_times():
    table = pd.concat([part(1, "a"), part(2, "a")[:-1]]).rename_axis("step").reset_index()
    fits = s.decompose_many(table, "shop", "step", totals=True, periods=[12])
    assert list(fits) == [ALL, 1, 2]
    ahead = fits.forecast(2).pivot(index="step", columns="shop", values="forecast")
    assert list(ahead.index) == [60, 61]
    np.testing.assert_allclose(ahead[ALL], ahead[1] + ahead[2])


def test_a_part_that_has_ended_leaves_neither_its_level_nor_its_season():
    table = panel(part(2, "b", MONTHS[:52], level=200, phase=6))
    fits = s.decompose_many(table, KEYS, totals=True)
    past, ahead = assert_coherent(fits)
    assert rows(ahead, 2, "b").empty
    np.testing.assert_allclose(rows(ahead)["forecast"], 180 * wave(MONTHS[60:]), rtol=0.03)
    np.testing.assert_allclose(rows(past)["y"], table.groupby("ds")["y"].sum())
    np.testing.assert_allclose(rows(past)["adjusted"], np.where(np.arange(60) < 52, 380, 180), rtol=0.05)
    assert rows(past)["remainder"].abs().max() < 15
    assert "lacks shop = 2, line = b from 2019-05" in fits.status["warnings"][0]


def renamed(table, line, name, first):
    return table.assign(
        line=table["line"].mask((table["line"] == line) & (table["ds"] >= MONTHS[first]), name)
    )


@pytest.mark.parametrize("first", [57, 40])
def test_totals_that_hold_both_names_of_a_part_go_on_as_if_it_had_one(first):
    table = panel(part(2, "b", level=200, phase=6))
    plain = s.decompose_many(table, KEYS, totals=True)
    fits = s.decompose_many(renamed(renamed(table, "b", "c", first - 10), "c", "d", first), KEYS, totals=True)
    past, ahead = assert_coherent(fits)
    for total in ((ALL, ALL), (1, ALL), (2, ALL)):
        pd.testing.assert_frame_equal(fits[total].to_frame(), plain[total].to_frame(), atol=1e-4)
    np.testing.assert_allclose(rows(past)["y"], table.groupby("ds")["y"].sum())
    assert set(ahead["line"]) == {ALL, "a", "d"}


def test_a_part_that_ends_under_a_new_name_leaves_with_its_old_one():
    table = renamed(panel(part(2, "b", MONTHS[:52], level=200, phase=6)).query("shop == 2"), "b", "c", 30)
    past, ahead = assert_coherent(s.decompose_many(table, KEYS, totals=True))
    np.testing.assert_allclose(rows(ahead)["forecast"], 30 * wave(MONTHS[60:]), rtol=0.03)
    np.testing.assert_allclose(rows(past)["y"], table.groupby("ds")["y"].sum())


@pytest.mark.parametrize("months", [6, 15])
def test_a_new_part_borrows_a_season_and_does_not_bend_its_totals(months):
    fits = s.decompose_many(panel(part(2, "b", TRAINING[-months:], level=200)), KEYS, totals=True)
    past, ahead = assert_coherent(fits)
    np.testing.assert_allclose(rows(ahead)["forecast"], 380 * wave(MONTHS[60:]), rtol=0.05)
    np.testing.assert_allclose(rows(ahead, 2, "b")["forecast"], 200 * wave(MONTHS[60:]), rtol=0.08)
    np.testing.assert_allclose(rows(past)["adjusted"], np.where(np.arange(60) < 60 - months, 180, 380), 0.05)
    assert "seasonal_year from shop = 2" in fits[2, "b"].warnings[0]


def test_a_late_part_is_forecast_for_the_same_times_as_the_others():
    ahead = s.decompose_many(panel(part(2, "b", MONTHS[:58], level=10)), KEYS, totals=True).forecast(12)
    assert_adds_up(ahead, "forecast")
    assert list(rows(ahead, 2, "b").index) == list(MONTHS[60:])
    np.testing.assert_allclose(rows(ahead, 2, "b")["forecast"], 10 * wave(MONTHS[60:]), rtol=0.04)


def test_a_missing_row_does_not_show_in_the_adjusted_total():
    past = s.decompose_many(panel(part(2, "b", TRAINING.delete(38), 50)), KEYS, totals=True).to_frame()
    np.testing.assert_allclose(rows(past)["adjusted"], 230, rtol=0.04)


def test_a_part_that_fails_stays_in_its_totals_and_is_named():
    with pytest.warns(s.STRWarning, match="1 of 9 series could not be fitted"):
        fits = s.decompose_many(
            panel(part(2, "b", TRAINING[-2:], level=20)), KEYS, totals=[[], ["shop"], ["line"]]
        )
    with pytest.warns(s.STRWarning, match="no forecast, such as shop = 2, line = b"):
        ahead = fits.forecast(12)
    np.testing.assert_allclose(rows(ahead)["forecast"], 200 * wave(MONTHS[60:]), rtol=0.03)
    np.testing.assert_allclose(rows(ahead, 2, "a")["forecast"], 30 * wave(MONTHS[60:]), rtol=0.04)
    assert "could not be fitted" in fits.status["warnings"][0]


def daily(means, seed=0):
    days, random = pd.date_range("2024-01-01", periods=84), np.random.default_rng(seed)
    week = np.where(days.day_of_week < 5, 1.3, 0.25)
    return pd.concat(
        pd.DataFrame({"shop": shop, "line": line, "ds": days, "y": random.poisson(mean * week)})
        for (shop, line), mean in zip([(1, "a"), (1, "b"), (2, "a"), (2, "b")], means, strict=True)
    )


@pytest.mark.parametrize("family", [None, "poisson"])
def test_small_counts_add_up_and_are_never_negative(family):
    past, ahead = assert_coherent(s.decompose_many(daily([0.2, 1, 3, 20]), KEYS, totals=True, family=family))
    assert past["adjusted"].min() == 0
    assert ahead["forecast_lower"].min() == 0


def test_a_part_adds_nothing_on_the_days_when_it_is_closed():
    table = daily([100, 100, 100, 100])
    table = table[(table["shop"] == 1) | (table["line"] == "a") | (table["ds"].dt.day_of_week < 5)]
    _, ahead = assert_coherent(s.decompose_many(table, KEYS, totals=True))
    closed = rows(ahead, 2, "b")
    assert ((closed["forecast"] == 0) == (closed.index.day_of_week > 4)).all()


def test_calendar_effects_add_up_and_covariates_reach_the_totals():
    table, days_off = daily([50, 100, 200, 400]), ["2024-01-17", "2024-02-14", "2024-03-06"]
    table["price"] = np.random.default_rng(1).normal(size=len(table))
    table["y"] = (
        np.where(table["ds"].isin(pd.to_datetime(days_off)), 0.5, 1) * table["y"] + 100 - 9 * table["price"]
    )
    fits = s.decompose_many(table, KEYS, totals=True, holidays=days_off, covariates=["price"])
    future = table[KEYS].drop_duplicates().merge(pd.DataFrame({"price": np.full(12, 2.0)}), how="cross")
    past, ahead = assert_coherent(fits, future=future)
    assert_adds_up(past, "calendar_adjusted")
    np.testing.assert_allclose(past["adjusted"] - past["effect_holidays"], past["calendar_adjusted"])
    pd.testing.assert_frame_equal(ahead, fits.forecast(12, {"price": np.full(12, 2.0)}))


def test_under_a_transform_results_add_up_on_the_original_scale():
    table = pd.concat([panel(part(2, "b", TRAINING[-8:])), part(3, "a", TRAINING[:40])])
    fits = s.decompose_many(table, KEYS, totals=True, transform="log")
    past, ahead = fits.to_frame(scale="original"), fits.forecast(6)
    assert_adds_up(past, "adjusted")
    assert_adds_up(ahead, "forecast")
    for own, whole in ((past, "y"), (ahead, "forecast")):
        np.testing.assert_allclose(own[["trend", "seasonal_year", "remainder"]].prod(axis=1), own[whole])
    assert past["remainder"].between(0.9, 1.1).all()


def rates():
    visits = daily([300, 1000, 3000, 500]).rename(columns={"y": "visits"}).reset_index(drop=True)
    chance = 0.1 * visits["shop"] * np.where(visits["ds"].dt.day_of_week < 5, 1, 1.5)
    return visits.assign(y=np.random.default_rng(0).binomial(visits["visits"], chance))


def test_a_total_of_rates_is_the_weighted_mean_of_its_parts():
    table = rates()
    table = table[(table["shop"] == 1) | (table["line"] == "a") | (table["ds"] < "2024-02-20")]
    fits = s.decompose_many(table, KEYS, totals=True, per="visits")
    past, ahead, sums = fits.to_frame(), fits.forecast(7), table.groupby("ds")[["y", "visits"]].sum()
    np.testing.assert_allclose(rows(past)["y"], sums["y"] / sums["visits"])
    assert_adds_up(past, "adjusted", "per")
    assert_adds_up(ahead, "forecast", "per")
    week = np.where(rows(ahead).index.day_of_week < 5, 1, 1.5)
    np.testing.assert_allclose(rows(ahead)["forecast"], week * 730 / 4300, rtol=0.05)
    given = fits.forecast(7, {"visits": np.full(7, 100)})
    np.testing.assert_allclose(rows(given)["per"], 300)


def test_a_backtest_scores_the_forecasts_that_each_origin_would_have_given():
    table = panel(part(2, "b", TRAINING[-14:]))
    result = s.backtest(table, 6, origins=2, step=12, id=KEYS, totals=True)
    last = result.forecasts[result.forecasts["origin"] == MONTHS[53]]
    ahead = s.decompose_many(table[table["ds"] <= MONTHS[53]], KEYS, totals=True).forecast(6)
    np.testing.assert_allclose(last[["forecast", "forecast_lower"]], ahead[["forecast", "forecast_lower"]])
    assert_adds_up(last, "y")
    assert len(result.accuracy_by(*KEYS)) == 9
    assert "of 9 series" in repr(result)
    assert result.plot((1, ALL))


@pytest.mark.parametrize("totals", [False, [[]]])
def test_a_backtest_of_rates_under_several_keys(totals):
    result = s.backtest(rates(), 7, origins=1, id=KEYS, totals=totals, per="visits")
    assert list(result.status)[:2] == KEYS
    assert result.forecasts["y"].between(0.03, 0.5).all()
    assert result.accuracy_by().loc["all", "error"] < 0.025


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: s.decompose_many(panel(), []), "list of different ones"),
        (lambda: s.decompose_many(panel(), ["shop", "lin"]), "Did you mean 'line'"),
        (lambda: s.decompose_many(panel(), KEYS, totals=["shop"]), "list of lists"),
        (lambda: s.decompose_many(panel(), KEYS, value="sales", totals=True), "one column 'sales'"),
        (lambda: s.decompose_many(panel().assign(y=np.nan), KEYS, totals=True), "no numbers"),
        (lambda: s.backtest(part(1, "a"), 3, value="y", totals=True), "Name its key columns"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(s.InputError, match=message):
        call()


def test_a_backtest_finds_the_time_and_the_value_with_totals_as_without():
    table = panel().query("line == 'a'").drop(columns="line")
    named, found = (
        s.backtest(one, 3, origins=1, id="shop", totals=True).forecasts
        for one in (table, table.rename(columns={"ds": "month", "y": "sales"}))
    )
    pd.testing.assert_frame_equal(found, named)


@pytest.mark.parametrize("options", [{"multiplicative": False}, {"transform": "log"}])
def test_rows_at_one_time_keep_their_values_and_add_up_as_their_mean(options):
    table = panel(part(2, "b", TRAINING[20:]))
    table = pd.concat([table, table.iloc[[5, -38]].assign(y=lambda rows: rows["y"] * 1.1)])
    past, backwards = (
        s.decompose_many(one, KEYS, totals=[[]], **options).to_frame(scale="original")
        for one in (table, table[::-1])
    )
    twice = rows(past, 1, "a").loc[MONTHS[5]]
    assert twice["seasonal_year"].iloc[0] == pytest.approx(twice["seasonal_year"].iloc[1], rel=0.01)
    assert_adds_up(past.groupby([*KEYS, "ds"], sort=False, as_index=False).mean(), "adjusted")
    np.testing.assert_allclose(rows(past)["adjusted"], rows(backwards)["adjusted"], rtol=1e-6)


def test_a_backtest_of_rates_scores_both_rows_at_one_time():
    table = pd.concat([rates(), rates().iloc[-1:]])
    result = s.backtest(table, 7, origins=1, id=KEYS, totals=[[]], per="visits")
    assert result.forecasts.duplicated([*KEYS, "ds"]).sum() == 1


@pytest.mark.parametrize("visits", [0, np.nan])
def test_a_part_that_never_had_a_rate_takes_no_share_of_the_forecast(visits):
    table = pd.concat(
        [rates(), rates().query("shop == 1 and line == 'a'").assign(shop=9, y=0, visits=visits)]
    )
    with pytest.warns(s.STRWarning, match="never above 0"):
        fits = s.decompose_many(table, KEYS, totals=[[]], per="visits")
    assert_adds_up(fits.forecast(7), "forecast", "per")
