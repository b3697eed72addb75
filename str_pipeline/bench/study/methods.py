"""The built-in methods of each task, and the adapters for statsforecast's and sktime's forecasters."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from str_core import Fit, KFold, Model, Monitor, Seasonal, Trend, decompose
from str_core.data.sample import Sample
from str_core.evaluation.baseline import seasonal_naive
from str_core.inference.tables import with_interval
from str_core.seasons.cycles import Cycle
from str_pipeline.bench.peers import Parts, filled, stl_parts, tbats_model, tbats_parts
from str_pipeline.bench.x13 import x13_adjustment

Cycles = dict[str, Any]
"""For each seasonal component: as `periods` the rows in a turn, and as `cycles` what `decompose` takes."""
LEVEL = 95


def str_components(y: pd.Series, cycles: Cycles, **options: Any) -> pd.DataFrame:
    """`decompose`, told the scenario's cycles. Any shifts that get terms of their own count as trend."""
    fit = decompose(y, periods=list(cycles.values()), **options)
    if not options.get("detect_shifts"):
        return _from_fit(fit, cycles)
    # The sum of the trend and the shifts has no interval of its own.
    table = _from_fit(fit, cycles).drop(columns=["trend_lower", "trend_upper"])
    return table.assign(trend=fit.trend + fit.effects.sum(axis=1))


def paper_components(y: pd.Series, periods: Cycles) -> pd.DataFrame:
    """The authors' model: 366 trend knots, fixed seasonal patterns, and 5-fold validation with gap 20."""
    seasonals = [Seasonal(length, knots=1, nodes=length, tt=0, st=0) for length in periods.values()]
    model = Model([Trend(knots=min(366, len(y))), *seasonals], criterion=KFold(folds=5, gap=20))
    return _from_fit(model.fit(np.asarray(y)), periods)


def _from_fit(fit: Fit, cycles: dict[str, Cycle]) -> pd.DataFrame:
    ends = ("", "_lower", "_upper")
    names = {f"seasonal_{cycle}{end}": name + end for name, cycle in cycles.items() for end in ends}
    return fit.to_frame(level=LEVEL)[[*(f"trend{end}" for end in ends), *names]].rename(columns=names)


def stl_components(y: pd.Series, periods: Cycles, robust: bool = False) -> pd.DataFrame:
    """statsmodels' MSTL, set up to match R's `mstl`: a seasonal window of 13 and a locally constant seasonal
    smoother. Gaps are first interpolated within each season.
    """
    return _from_parts(stl_parts(np.asarray(y), list(periods.values()), robust), periods)


def tbats_components(y: pd.Series, periods: Cycles, arma: bool = True) -> pd.DataFrame:
    """The `tbats` package's automatic model, without a Box-Cox transform. Its components are its one-step
    predictions of its states. Gaps are filled as for STL.
    """
    return _from_parts(tbats_parts(np.asarray(y), list(periods.values()), arma), periods)


def _from_parts(parts: Parts, periods: Cycles) -> pd.DataFrame:
    return pd.DataFrame(parts.seasonals, columns=list(periods)).assign(trend=parts.trend)


def str_forecast(history: pd.Series, horizon: int, **options: Any) -> pd.DataFrame:
    """`decompose(history).forecast(horizon)`."""
    return decompose(history, **options).forecast(horizon, level=LEVEL)


def naive_forecast(history: pd.Series, horizon: int, season_length: int) -> dict[str, Any]:
    """The latest value of each season, as the baseline of `backtest`."""
    sample = Sample.read(history, None, None, (), None)
    seen, ahead = np.isfinite(sample.values), sample.later(sample.following(horizon)).rows
    curve, _ = seasonal_naive(sample.rows.take(seen), sample.values[seen], ahead, season_length)
    return with_interval("forecast", curve, LEVEL)


def stl_forecast(history: pd.Series, horizon: int, season_length: int) -> dict[str, Any]:
    """statsmodels' STLForecast, with an ARIMA(0, 1, 1) model with drift for the adjusted series."""
    from statsmodels.tsa.api import ARIMA, STLForecast

    y, arima = filled(history.to_numpy(), season_length), {"order": (0, 1, 1), "trend": "t"}
    fit = STLForecast(y, ARIMA, model_kwargs=arima, period=season_length, seasonal=13, seasonal_deg=0).fit()
    ahead = fit.get_prediction(len(y), len(y) + horizon - 1)
    return _forecast(ahead.predicted_mean, *np.asarray(ahead.conf_int(1 - LEVEL / 100)).T)


def tbats_forecast(history: pd.Series, horizon: int, season_length: int, arma: bool = True) -> dict[str, Any]:
    """The `tbats` package's automatic model, without a Box-Cox transform."""
    mean, bounds = tbats_model(history.to_numpy(), [season_length], arma).forecast(horizon, LEVEL / 100)
    return _forecast(mean, bounds["lower_bound"], bounds["upper_bound"])


def adapted(found: Any, options: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """A method as a function and its keywords. A library's model, or its class, becomes a forecaster."""
    kind: Any = found if inspect.isclass(found) else type(found)
    libraries = {base.__module__.partition(".")[0] for base in kind.__mro__}
    if not libraries & {"statsforecast", "sktime"}:
        return found, options
    adapter = _sktime_forecast if "sktime" in libraries else _statsforecast_forecast

    def forecast(history: pd.Series, horizon: int, season_length: int) -> dict[str, Any]:
        seasons = {"season_length", "sp"} & set(inspect.signature(kind).parameters)
        build = partial(kind, **dict.fromkeys(seasons, season_length) | options)
        y = history.loc[history.first_valid_index() :].interpolate()
        return adapter(build() if found is kind else copy.deepcopy(found), y, horizon)

    return forecast, {}


def _statsforecast_forecast(model: Any, y: pd.Series, horizon: int) -> dict[str, Any]:
    # These models have no intervals of their own, and refuse to be asked for them.
    try:
        found = model.forecast(y.to_numpy(copy=True), horizon, level=[LEVEL])
    except Exception as error:
        if "prediction_intervals" not in str(error):
            raise
        return {"forecast": model.forecast(y.to_numpy(copy=True), horizon)["mean"]}
    return _forecast(found["mean"], found[f"lo-{LEVEL}"], found[f"hi-{LEVEL}"])


def _sktime_forecast(model: Any, y: pd.Series, horizon: int) -> dict[str, Any]:
    model.fit(y.reset_index(drop=True), fh=np.arange(1, horizon + 1))
    if not model.get_tag("capability:pred_int"):
        return {"forecast": model.predict()}
    return _forecast(model.predict(), *model.predict_interval(coverage=LEVEL / 100).to_numpy().T)


def _forecast(mean: Any, lower: Any, upper: Any) -> dict[str, Any]:
    return {"forecast": mean, "forecast_lower": lower, "forecast_upper": upper}


def str_adjustment(y: pd.Series, **options: Any) -> tuple[pd.Series, pd.Series]:
    """The `trend` and `adjusted` series of `decompose`."""
    fit = decompose(y, **options)
    return fit.trend, fit.adjusted


def stl_adjustment(y: pd.Series, season_length: int, robust: bool = False) -> tuple[Any, Any]:
    """STL on logarithms."""
    trend, seasonals = stl_parts(np.log(y.to_numpy()), [season_length], robust)
    return np.exp(trend), y / np.exp(seasonals[:, 0])


def census_adjustment(y: pd.Series, season_length: int, transform: str = "auto") -> tuple[Any, Any]:
    """X-13ARIMA-SEATS, for months and quarters: the airline model, tests for trading days, Easter and
    outliers, and the X-11 filters.
    """
    return x13_adjustment(y, transform, season_length)


def str_monitor(history: pd.Series, later: pd.Series, **options: Any) -> pd.DataFrame:
    """`Monitor(history).update(later)`."""
    return Monitor(history, **options).update(later)


def str_hindsight(history: pd.Series, later: pd.Series) -> pd.DataFrame:
    """The scores of one robust fit of all the rows. It is not live."""
    return decompose(pd.concat([history, later]), robust=True).score().iloc[len(history) :]


def simple_rule(history: pd.Series, later: pd.Series) -> np.ndarray:
    """Five standard deviations from the median of that hour, both over the four weeks before each day."""
    y, flags = pd.concat([history, later]), np.zeros(len(later), bool)
    days, hours = (y.index - y.index[0]).days, y.index.hour
    for day in days[len(history) :].unique():
        past, today = (day - 28 <= days) & (days < day), days == day
        gaps = y - y[past].groupby(hours[past]).median().reindex(hours).to_numpy()
        flags |= (today & (gaps.abs() > 5 * gaps[past].std()).to_numpy())[len(history) :]
    return flags
