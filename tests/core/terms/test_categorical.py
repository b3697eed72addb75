import io

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import Categorical, Independent, InputError, Model, STRWarning, Trend, decompose
from tests.core.planted import planted


@pytest.fixture
def shop():
    """The paper's promotion, in a week with a public holiday."""
    customers = planted(0)[0]
    days = customers.index
    phase = np.select([days < "2015-06-29", days < "2015-07-06"], ["before", "during"], "after")
    holiday = days.isin(pd.to_datetime(["2015-01-19", "2015-05-25", "2015-07-03", "2015-11-26"]))
    extra = 12 * (phase == "during") + 3 * (phase == "after") - 9 * holiday
    return pd.DataFrame({"y": customers + extra, "phase": phase, "holiday": holiday})


def test_a_text_covariate_measures_the_promotion_apart_from_the_holiday(shop):
    table = decompose(shop, covariates=["phase"], holidays="holiday").coefficients()
    assert table.index.tolist() == ["phase[during]", "phase[after]", "holidays[any]"]
    assert ((table["estimate"] - [12, 3, -9]) / table["standard_error"]).abs().max() < 2.5


def test_effects_are_those_of_dummy_variables(shop):
    terms = [Trend(tt=np.inf), Categorical("phase", reference="during")]
    fit = Model(terms, remainder=Independent()).fit(shop.sample(frac=1, random_state=0))
    columns = [shop["phase"] == "before", shop["phase"] == "after", np.arange(len(shop)), np.ones(len(shop))]
    expected = np.linalg.lstsq(np.column_stack(columns), shop["y"])[0][:2]
    np.testing.assert_allclose(fit.coefficients()["estimate"], expected, rtol=1e-7)


def test_numbers_and_flags_can_be_labels(shop):
    shop["code"] = shop["phase"].map({"before": 1, "during": 2, "after": 3})
    fit = decompose(shop, effects=[Categorical("code", reference=3), Categorical("holiday", reference=False)])
    assert fit.coefficients().index.tolist() == ["code[1]", "code[2]", "holiday[1]"]


def test_a_flag_from_the_data_can_be_the_reference(shop):
    terms = [Trend(tt=np.inf), Categorical("holiday", reference=shop["holiday"].max())]
    assert Model(terms).fit(shop).coefficients().index.tolist() == ["holiday[0]"]


def test_a_saved_fit_forecasts_known_labels_only_and_a_refit_learns_new_ones(shop):
    fit, buffer = decompose(shop, covariates=["phase"]), io.BytesIO()
    fit.save(buffer)
    loaded = str_core.load(io.BytesIO(buffer.getvalue()))
    ahead = loaded.forecast(2, {"phase": ["during", "before"]})
    np.testing.assert_allclose(ahead["effect_phase"], [fit.coefficients()["estimate"].iloc[0], 0])
    with pytest.raises(InputError, match="'phase'"):
        loaded.forecast(2, {"phase": ["during", "sale"]})
    shop.loc["2015-12-01":"2015-12-10", "phase"] = "sale"
    assert "phase[sale]" in fit.model.fit(shop).coefficients().index


def test_rows_without_a_label_are_left_out_and_reported(shop):
    shop.loc["2015-02-01", "phase"] = None
    with pytest.warns(STRWarning, match="2015-02-01.* lack of the inputs of 'phase'"):
        fit = decompose(shop, covariates=["phase"])
    assert fit.nobs == len(shop) - 1


def test_start_switches_it_on(shop):
    shop["kind"] = np.where(shop.index < "2015-09-01", None, np.resize(["a", "b"], len(shop)))
    shop["y"] += 5 * (shop["kind"] == "b")
    fit = decompose(shop, covariates=["phase", Categorical("kind", "a", start="2015-09-01", name="kind")])
    assert fit.nobs == len(shop)
    assert fit.coefficients().loc["kind[b]", "estimate"] == pytest.approx(5, abs=0.6)


def test_misread_measurements_are_not_taken_for_labels(shop):
    shop["price"] = [f"{value:.2f}" for value in np.linspace(1, 9, len(shop) - 1)] + ["n/a"]
    with pytest.raises(InputError, match="must hold numbers"):
        decompose(shop, covariates=["price"])


def test_an_unknown_reference_is_refused(shop):
    with pytest.raises(InputError, match="Did you mean 'before'"):
        decompose(shop, effects=[Categorical("phase", reference="befor")])


def test_plain_numbers_in_the_future_match_a_category_of_floats():
    tier = np.tile([1.0, 2.0, 1.0], 20)
    y = np.random.default_rng(0).normal(100 + 10 * tier)
    fit = decompose(pd.DataFrame({"tier": pd.Categorical(tier), "y": y}), covariates=["tier"])
    assert fit.forecast(2, {"tier": [1.0, 2.0]})["forecast"].tolist() == pytest.approx([110, 120], abs=1)
