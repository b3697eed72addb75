import io
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import FlexibleCovariate, InputError, Model, Seasonal, Trend, WorkingDays
from tests.core.monitoring.series import hourly, monthly, raised
from tests.core.weather import demand

PRICE = r"price in $\nonsense$"


@pytest.fixture(autouse=True)
def _drawn_off_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    frame = raised(monthly(), 50, 51, 15).to_frame()
    frame[PRICE] = np.random.default_rng(3).normal(size=120)
    frame["sales"] += frame[PRICE] * np.linspace(1, 5, 120)
    model = Model([Trend(), Seasonal("year"), FlexibleCovariate(PRICE)])
    return model.fit(frame.sample(frac=1, random_state=0), value="sales")


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def titles(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return [axes.get_title(loc="left") for axes in figure.axes]


def test_the_decomposition_has_a_panel_for_each_component_in_order_of_time(fit):
    figure = fit.plot()
    assert titles(figure) == ["sales", "Trend", "Seasonal: year", f"Effect: {PRICE}", "Remainder"]
    table, trend = fit.to_frame().sort_index(), figure.axes[1]
    np.testing.assert_array_equal(trend.lines[0].get_ydata(), table["trend"])
    band = trend.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (table["trend_lower"].min(), table["trend_upper"].max())


def test_values_without_a_name_of_their_own_are_titled_as_observed():
    values = np.random.default_rng(0).normal(size=30)
    for data in (values, pd.Series(values, name="y")):
        assert titles(Model([Trend()]).fit(data).plot())[0] == "Observed"


def test_the_surface_is_the_fitted_grid_with_the_months_named(fit):
    axes = fit.plot_surface().axes[0]
    grid = fit.surface("year")["estimate"].unstack()
    np.testing.assert_array_equal(axes.collections[0].get_array(), grid.T)
    ticks = {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}
    assert (ticks["Jan"], ticks["Apr"], ticks["Dec"]) == (0, 3, 11)


def test_a_fixed_pattern_on_working_days_and_days_off_has_a_surface():
    fit = Model([Trend(spacing=48), Seasonal(WorkingDays(), knots=1)]).fit(hourly(days=14))
    labels = [label.get_text() for label in fit.plot_surface().axes[0].get_yticklabels()]
    assert labels[0] == "working 00:00"
    assert labels[-1].startswith("day off")


def test_the_coefficient_path_is_drawn(fit):
    [axes] = fit.plot_coefficient().axes
    np.testing.assert_array_equal(
        axes.lines[1].get_ydata(), fit.coefficient_path(PRICE)["estimate"].sort_index()
    )


def test_the_forecast_follows_the_data(fit):
    future = {PRICE: np.zeros(6)}
    [axes] = fit.plot_forecast(6, future).axes
    np.testing.assert_array_equal(line(axes, "forecast").get_ydata(), fit.forecast(6, future)["forecast"])
    assert line(axes, "forecast").get_xdata()[0] > line(axes, "observed").get_xdata()[-1]


def test_anomalies_are_marked(fit):
    figure = fit.plot_anomalies(direction="up")
    assert titles(figure) == ["sales: 1 event"]
    assert list(line(figure.axes[0], "flagged").get_xdata()) == [monthly().index[50]]


@pytest.mark.parametrize("index", [pd.RangeIndex(120), pd.period_range("2010-01", periods=120, freq="M")])
def test_every_plot_takes_other_kinds_of_time(index):
    series = raised(monthly(), 112, 113, 40).set_axis(index)
    fit = str_core.decompose(series[:108], periods=[12], transform="log")
    figures = [
        fit.plot(scale="original"),
        fit.plot_surface(),
        fit.plot_forecast(3),
        fit.plot_anomalies(series[108:]),
    ]
    assert [titles(figure)[0] for figure in figures] == [
        "sales",
        "Seasonal surface: 12",
        "sales",
        "sales: 1 event",
    ]


def test_what_the_model_lacks_cannot_be_plotted():
    fit = str_core.decompose(monthly(), periods=[])
    for plot in (fit.plot_surface, fit.plot_coefficient, lambda: fit.plot_surface("week")):
        with pytest.raises(InputError, match="The model has no"):
            plot()
    assert not plt.get_fignums()


@pytest.mark.slow
def test_scoring_does_not_import_matplotlib():
    code = (
        "import sys, str_core; str_core.decompose(range(30)).score(); sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_beside_a_shift_the_level_is_drawn_in_place_of_the_trend():
    fit = str_core.decompose(
        raised(monthly(), 60, 120, 40), effects=[str_core.LevelShift(monthly().index[60])]
    )
    figure = fit.plot()
    assert titles(figure)[1].startswith("Level")
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), fit.level)


def test_the_diagnostics_show_the_whitened_remainder_and_every_test(fit):
    over_time, *_, tests = fit.plot_diagnostics().axes
    np.testing.assert_array_equal(over_time.lines[0].get_ydata(), fit.whitened_remainder.sort_index())
    assert set(fit.diagnostics().index) <= {text.get_text() for text in tests.texts}


def test_a_curve_is_drawn_over_its_partial_residuals():
    frame = demand(0)
    fit = str_core.decompose(
        frame, covariates=[str_core.SmoothCovariate("temperature")], multiplicative=False
    )
    [axes] = fit.plot_curve().axes
    np.testing.assert_array_equal(line(axes, "effect").get_ydata(), fit.curve("temperature")["estimate"])
    partial = fit.effects["temperature"] + fit.remainder
    np.testing.assert_allclose(line(axes, "with the remainder").get_ydata(), partial, atol=0.05)


def test_a_forecast_of_one_step_shows_its_interval(fit):
    axes = fit.plot_forecast(1, {PRICE: [0.0]}).axes[0]
    [bar] = axes.collections[0].get_segments()
    bounds = fit.forecast(1, {PRICE: [0.0]})[["forecast_lower", "forecast_upper"]]
    np.testing.assert_allclose(bar[:, 1], bounds.iloc[0])
