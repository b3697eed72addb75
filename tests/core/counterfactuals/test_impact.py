"""`impact` recovers planted effects with honest intervals, from inputs as people hold them."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import str_core
from str_core import InputError, STRWarning
from str_core.terms.controls import Control, Controls
from tests.core.counterfactuals.markets import DAYS, DURING, HISTORY, LIFT, START, TIMES, market

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")
SALES, _, _, CONTROLS = market()
GOOD = CONTROLS["shop 0"]
FRAME = CONTROLS.assign(sales=SALES)


def quick(*arguments, **options):
    return str_core.impact(*arguments, placebos=0, **options)


def width(result):
    return result.upper - result.lower


def covers(result, truth=LIFT * DAYS):
    return result.lower < truth < result.upper


def warned(result, words):
    return any(words in text for text in result.warnings)


@pytest.fixture(scope="module")
def plain():
    return quick(SALES, START, controls=CONTROLS)


@pytest.fixture(scope="module")
def checked():
    return str_core.impact(SALES, START, controls=CONTROLS)


def test_the_total_is_that_of_the_table_and_of_the_data(checked):
    table = checked.to_frame()
    assert covers(checked) and checked.p_value < 0.001 and checked.warnings == ()
    assert table.index.equals(TIMES[DURING]) and checked.observed == pytest.approx(SALES[DURING].sum())
    assert checked.effect == pytest.approx((table["observed"] - table["expected"]).sum())
    last = table.iloc[-1][["total", "total_lower", "total_upper"]]
    assert last.tolist() == pytest.approx([checked.effect, checked.lower, checked.upper])
    assert checked.controls["shop 0"] == pytest.approx(1, abs=0.1)


def test_it_prints_one_sentence_and_draws_three_panels(checked):
    sentence = str(checked)
    assert sentence.startswith(
        f"From 2023-06-01 to 2023-06-14, the total of sales was {checked.effect:.0f} ("
    )
    assert "a clear effect" in sentence and "of 10 placebo dates" in sentence and ". " not in sentence
    panels = checked.plot().axes
    drawn = [axes.lines[place].get_ydata() for axes, place in zip(panels, (1, 0, 0), strict=True)]
    np.testing.assert_allclose(np.transpose(drawn), checked.to_frame()[["expected", "effect", "total"]])
    plt.close("all")
    assert str(pickle.loads(pickle.dumps(checked))) == sentence


def test_the_interval_is_that_of_the_dense_formula():
    """Generalised least squares with a ridge, and the forecast of an autoregression, written out."""
    random, rho, ridge = np.random.default_rng(1), 0.7, 3.0
    x = random.normal(size=(2, 60)).cumsum(axis=1)
    y = 2 * x[0] + lfilter([1], [1, -rho], random.normal(size=60))
    terms = [str_core.Trend(tt=np.inf), Controls((Control("a"), Control("b")), faint=ridge)]
    model = str_core.Model(terms, remainder=str_core.AR(coefficients=[rho]))
    result = quick(pd.DataFrame({"y": y, "a": x[0], "b": x[1]}), 50, model=model)

    steps, past, ahead = np.arange(60), slice(50), slice(50, None)
    design, correlation = np.column_stack([steps**0, steps, *x]), rho ** np.abs(steps - steps[:, None])
    precision = np.linalg.inv(correlation[past, past])
    covariance = np.linalg.inv(design[past].T @ precision @ design[past] + np.diag([0, 0, 1, 1]) * ridge**2)
    gains = correlation[ahead, past] @ precision
    through = design[ahead] - gains @ design[past]
    expected = through @ covariance @ design[past].T @ precision @ y[past] + gains @ y[past]
    errors = through @ covariance @ through.T + correlation[ahead, ahead] - gains @ correlation[past, ahead]
    deviation = result.fit.sigma * errors.sum() ** 0.5
    assert result.effect == pytest.approx((y[ahead] - expected).sum(), abs=0.05 * deviation)
    assert width(result) == pytest.approx(2 * 1.96 * deviation * result.widening, rel=0.05)


def test_no_value_from_the_start_on_reaches_the_fit_or_the_placebos(checked):
    changed = SALES.mask(DURING, 7 * SALES[::-1].to_numpy())
    later = pd.Series(1e9, pd.date_range("2023-07-01", periods=500, freq="h"))
    other = str_core.impact(pd.concat([changed, later]), START, "2023-06-14", CONTROLS)
    bounds = ["expected", "expected_lower", "expected_upper"]
    pd.testing.assert_frame_equal(other.to_frame()[bounds], checked.to_frame()[bounds], check_freq=False)
    pd.testing.assert_frame_equal(other.placebos, checked.placebos)


@pytest.mark.parametrize(
    "kind", ["good among useless", "collinear", "own trend and season", "more than rows"]
)
def test_a_good_control_narrows_the_interval_in_any_company(kind, plain):
    result = quick(*market(0, kind))
    assert covers(result) and width(result) < 1.6 * width(plain)


def test_useless_controls_do_no_harm(plain):
    without, useless = quick(SALES, START), quick(*market(0, "useless"))
    assert width(plain) < width(without) / 4
    assert width(useless) == pytest.approx(width(without), rel=0.25)
    assert useless.effect == pytest.approx(without.effect, abs=width(without) / 8)


@pytest.mark.parametrize(
    ("data", "start", "controls"),
    [
        (FRAME, "2023-06", ["shop 0"]),
        (FRAME.rename_axis("day").reset_index().sample(frac=1, random_state=0), TIMES[HISTORY], "shop 0"),
        (FRAME.to_period("D"), "2023-06-01 14:30", ["shop 0"]),
        (FRAME.set_axis([0, 1], axis=1), TIMES[HISTORY].date(), [0]),
        (SALES, START, GOOD[::-1]),
        (SALES, START, CONTROLS.to_numpy()),
        (SALES, START, CONTROLS[::-1].rename_axis("day").reset_index()),
        (SALES, START, {"a": 1000 * GOOD, "copy": 1000 * GOOD, "constant": 0 * GOOD, "self": SALES}),
        (
            SALES.tz_localize("Asia/Tokyo"),
            "2023-05-31T15:00Z",
            GOOD.tz_localize("Asia/Tokyo").tz_convert("UTC"),
        ),
    ],
)
def test_every_form_of_input_gives_the_same_result(data, start, controls, plain):
    result = quick(data, start, controls=controls)
    assert (result.effect, result.lower, result.upper) == pytest.approx(
        (plain.effect, plain.lower, plain.upper)
    )


def test_the_series_own_lags_do_not_reveal_the_window():
    y = 100 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=100))
    model = str_core.Model([str_core.Trend(tt=np.inf), str_core.StaticCovariate("y", lag=3)])
    frame = pd.DataFrame({"y": y + 30 * (np.arange(100) >= 90)})
    assert covers(quick(frame, 90, 92, model=model, value="y"), 3 * 30)
    with pytest.raises(InputError, match=r"At 93 the term .* that the intervention has touched"):
        quick(frame, 90, model=model, value="y")


def test_a_control_that_says_nothing_is_left_out_with_a_warning():
    controls = CONTROLS.assign(flat=1.0, ended=GOOD[:HISTORY] + 1)
    with pytest.warns(STRWarning) as caught:
        result = quick(SALES, START, controls=controls)
    assert list(result.controls.index) == ["shop 0"] and {one.filename for one in caught} == {__file__}
    assert warned(result, "'flat', for having no change") and warned(result, "'ended', for having too few")


@pytest.mark.parametrize("absent", [False, True])
def test_gaps_in_the_window_are_left_out_of_the_total(absent):
    sales = SALES.mask(TIMES.isin(TIMES[[HISTORY, HISTORY + 4]]))
    result = quick(sales.dropna() if absent else sales, START, controls=CONTROLS)
    assert covers(result, LIFT * (DAYS - 2)) and warned(result, "lacks a value at 2 of its times")
    assert result.observed == pytest.approx(sales[DURING].sum())


def test_gaps_in_a_control_are_filled_and_widen_the_interval(plain):
    gaps = TIMES[[10, 50, 51, *range(HISTORY + 3, HISTORY + 9)]]
    result = quick(SALES, START, controls=GOOD.drop(gaps))
    assert covers(result) and result.observed == plain.observed and warned(result, "are filled")
    assert width(result) > 1.3 * width(plain)


def test_a_control_that_is_hit_is_named():
    alone = quick(SALES, START, controls=GOOD + 30 * DURING)
    assert warned(alone, "'shop 0' departed from its own past")
    # This one is too small to show against the demand, but not against the other controls.
    sales, _, _, controls = market(0, "collinear")
    controls = controls.iloc[:, :4]
    assert not warned(quick(sales, START, controls=controls), "departed")
    among = quick(sales, START, controls=controls.assign(**{"shop 2": controls["shop 2"] + 6 * DURING}))
    assert warned(among, "the control 'shop 2' departed from its usual relation")


def test_a_spike_just_before_the_start_is_named_and_not_carried_on(plain):
    spiked = SALES + 30 * (TIMES == "2023-05-31")
    result = quick(spiked, START, controls=CONTROLS)
    assert covers(result) and result.effect == pytest.approx(plain.effect, abs=width(plain))
    assert warned(result, "shock at 2023-05-31")
    assert width(quick(spiked, START, controls=CONTROLS, exclude=[("2023-05-31",) * 2])) < 1.3 * width(plain)


def test_placebos_lie_before_the_start_and_are_as_long_as_the_window(checked):
    table = checked.placebos
    assert table["start"].is_unique and table["end"].max() == TIMES[HISTORY - 1]
    assert (table["end"] - table["start"]).dt.days.tolist() == [DAYS - 1] * 10
    assert checked.placebo_rate == table["significant"].mean() <= 0.2
    alone = quick(SALES, table["start"][3], table["end"][3], CONTROLS)
    assert table["effect"][3] == pytest.approx(alone.effect, abs=width(alone) / 20)


def test_placebos_expose_and_widen_a_model_that_is_too_sure():
    stiff = str_core.Model([str_core.Trend(tt=np.inf)], remainder=str_core.Independent())
    unchecked, result = quick(SALES, START, model=stiff), str_core.impact(SALES, START, model=stiff)
    assert result.widening > 1.7 and width(result) > 1.5 * width(unchecked)


def test_a_window_that_is_long_against_the_history_has_no_placebos_and_says_so():
    result = str_core.impact(SALES, "2023-03", controls=CONTROLS)
    assert covers(result) and np.isnan(result.placebo_rate) and warned(result, "checked on no placebo date")
    assert str(result).endswith("no placebo date was tried.")


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log"},
        {"multiplicative": True},
        {"family": "poisson"},
        {"family": "negative_binomial"},
        {"transform": "log", "loss": str_core.Huber()},
    ],
    ids=str,
)
def test_the_effect_is_in_the_units_of_the_data_on_any_scale(options):
    random, usual = np.random.default_rng(2), 2000 * np.exp((GOOD - 50) / 20)
    orders = pd.Series(random.poisson(usual * (1 + 0.2 * DURING)), TIMES)
    result = quick(orders, START, controls=random.poisson(5 * usual), **options)
    assert covers(result, 0.2 * usual[DURING].sum()) and result.relative_effect == pytest.approx(
        0.2, abs=0.04
    )


def test_a_convex_loss_keeps_the_correlated_remainder():
    model = str_core.Model([str_core.Trend(tt=np.inf)])
    result = quick(SALES, START, model=model, loss="absolute")
    assert covers(result) and result.fit.model.remainder.coefficients[0] > 0.5


def test_the_effect_on_a_rate_divides_sums():
    random = np.random.default_rng(3)
    visits = random.choice([2_000, 50_000], len(TIMES))
    lifts = np.where(DURING & (visits > 2_000), 0.01, 0.0)
    shop = pd.DataFrame({"visits": visits, "orders": random.binomial(visits, 0.05 + lifts)}, TIMES)
    result = quick(shop, START, per="visits")
    assert result.observed == pytest.approx(shop["orders"][DURING].sum() / visits[DURING].sum())
    assert covers(result, lifts @ visits / visits[DURING].sum()) and result.lower > 0.006
    assert "orders per visits" in str(result)


def test_a_series_without_noise_has_no_effect_from_rounding():
    result = quick(pd.Series(0.1, TIMES), START)
    assert (result.effect, result.p_value) == (0, 1)


def test_the_fit_refits_with_its_controls(plain):
    model = str_core.Model.from_dict(plain.fit.model.to_dict())
    assert model == plain.fit.model
    assert replace(model, shocks=False).fit(FRAME[:HISTORY]).sigma == pytest.approx(plain.fit.sigma, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "2024"}, "No value lies in the window from 2024-01-01. The series runs from 2023-02-01"),
        ({"start": "2023-02-04"}, "at least 6 observed times before 2023-02-04, and there are 3"),
        ({"end": "2023-05"}, "ends before it starts"),
        ({"start": 2023}, "need dates"),
        ({"start": "06/01/2023"}, "could be misread"),
        ({"start": "2023-06-01T00:00Z"}, "Name its zone with `timezone`"),
        ({"controls": ["shop0"]}, "Did you mean 'shop 0'"),
        ({"controls": ["sales"]}, "'sales' cannot be a control"),
        ({"controls": GOOD.to_numpy()[1:]}, "needs exactly 134 rows"),
        ({"controls": GOOD.tz_localize("UTC")}, "cannot be compared"),
        ({"controls": GOOD.shift(12, "h")}, "no value at any time of the series"),
        ({"controls": pd.concat([GOOD, GOOD])}, "several rows for one time"),
        ({"controls": np.ones((134, 501))}, "the limit is 500"),
        ({"placebos": -1}, "whole number"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        str_core.impact(FRAME, **{"start": START, "value": "sales"} | arguments)


@pytest.mark.parametrize("row", [50, HISTORY + 5])
def test_a_spike_in_a_control_alone_is_a_gap(plain, row):
    result = quick(SALES, START, controls=GOOD.mask(GOOD.index.to_series() == TIMES[row], 0))
    assert covers(result) and width(result) < 1.5 * width(plain) and warned(result, "does not share")


def test_an_outage_that_ends_at_the_start_is_pointed_out():
    assert warned(quick(SALES.mask(TIMES.isin(TIMES[HISTORY - 10 : HISTORY]), 0), START), "has a shock at")


@pytest.mark.parametrize(
    ("times", "name"),
    [(np.arange(len(TIMES)) + 1, "day"), (TIMES.astype(str), "day"), (TIMES.to_period("D"), None)],
)
def test_a_table_of_controls_is_matched_by_a_time_column_of_any_type(times, name):
    table = FRAME.assign(day=times).reset_index(drop=True)
    together = quick(table, times[HISTORY], controls=["shop 0"], time=name)
    apart = quick(table[["day", "sales"]], times[HISTORY], controls=table[["day", "shop 0"]][::-1], time=name)
    assert (apart.effect, apart.lower) == pytest.approx((together.effect, together.lower))
