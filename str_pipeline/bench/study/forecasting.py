"""Forecasts of held-out rows. A method is (history, horizon) -> `forecast`, and perhaps its 95% bounds."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import BeforeValidator
from scipy.stats import gmean

from str_core import InputError
from str_core.evaluation.accuracy import row_scores
from str_core.evaluation.baseline import usual_season_length
from str_pipeline.bench.document import Table
from str_pipeline.bench.study import methods
from str_pipeline.bench.study.calls import Call
from str_pipeline.bench.study.data import Data, RealTask, regular
from str_pipeline.bench.study.sections import BuiltIn, Case, Count, Method, Score, Several
from str_pipeline.reading.options import Texts


class Forecaster(Method):
    built_in: ClassVar = {
        "str": BuiltIn("STR", methods.str_forecast),
        "str-robust": BuiltIn("STR, robust", methods.str_forecast, options={"robust": True}),
        "seasonal-naive": BuiltIn("Seasonal naive", methods.naive_forecast),
        "stl": BuiltIn("STL", methods.stl_forecast, "statsmodels"),
        "tbats": BuiltIn("TBATS", methods.tbats_forecast, "tbats"),
    }


def _steps_or_column(given: Any) -> str:
    if not isinstance(given, str) and not (type(given) is int and given > 0):
        raise ValueError("give a number of steps, or the column that holds each series' own")
    return str(given)


class ForecastData(Data):
    horizon: Annotated[str, BeforeValidator(_steps_or_column)]
    """A number of steps, or the column that holds each series' own."""
    season_length: Count | None = None
    """The lag that scales the errors. By default the rows in the shortest of a day, a week and a year."""
    counts: Texts = ()
    """Groups of sparse counts. Their error is a root mean square, scaled at lag 1."""

    @property
    def columns(self) -> list[str]:
        return super().columns + [self.horizon] * (not self.horizon.isdigit())


class Forecasting(RealTask):
    keys: ClassVar = ["group", "unique_id", "origin"]
    caption: ClassVar = "Means of scaled scores"
    all_scores: ClassVar = [
        Score("error", "Error"),
        Score("interval_score", "Interval score"),
        Score("coverage", "Coverage", None),
        Score("below_zero", "Below zero", None),
    ]
    data: Annotated[tuple[ForecastData, ...], Several]
    methods: Annotated[tuple[Forecaster, ...], Several]
    origins: Count = 1
    """How many times each series is cut. The last origin is `horizon` rows before its end."""
    step: Count | None = None
    """The rows between origins. By default the horizon."""

    def _recorded(self, data: Any) -> pd.DataFrame:
        if self.origins > 1:
            raise InputError("Recorded scores are of the last origin alone. Leave out `origins`.")
        return super()._recorded(data)

    def cases_of(self, data: ForecastData, key: dict[str, Any], rows: pd.DataFrame) -> Iterator[Case]:
        y, clock = regular(rows)
        stated = data.horizon if data.horizon.isdigit() else rows[data.horizon].iloc[0]
        given = pd.to_numeric(stated, "coerce")
        if not given >= 1 or given % 1:
            raise InputError(f"Its {data.horizon!r} is not a number of steps.")
        horizon, is_count = int(given), key["group"] in data.counts
        lag = 1 if is_count else data.season_length or usual_season_length(clock, ())
        step = self.step or horizon
        if (first := len(y) - horizon - step * (self.origins - 1)) < 3:
            raise InputError(f"Its {len(y)} rows are too few. Lower `origins`, `step` or `horizon`.")
        for end in range(first, len(y) - horizon + 1, step):
            score = partial(forecast_scores, y.iloc[:end], y.iloc[end : end + horizon], lag, is_count)
            origin = str(y.index[end - 1]).removesuffix(" 00:00:00")
            yield Case(key | {"origin": origin, "horizon": horizon}, score)

    def unit_of(self, cases: pd.DataFrame) -> str:
        """The origins of a lone series, unless their held-out rows overlap and so are not independent."""
        is_lone = len(cases[["group", "unique_id"]].drop_duplicates()) == 1
        are_apart = self.origins > 1 and not (
            self.step and cases.filter(["horizon"]).gt(self.step).any(axis=None)
        )
        return "origin" if is_lone and are_apart else self.unit

    def further_tables(self, table: pd.DataFrame, summary: pd.DataFrame) -> list[Table]:
        compared, found = self.compared_with, {}
        for score in self.all_scores[:2]:
            is_wanted = (summary["score"] == score.column) & summary["group"].isin(self.group_names())
            means = summary[is_wanted].dropna(subset="mean")
            own = means[means["method"] == compared].set_index("group")["mean"]
            best = means[means["method"] != compared].sort_values("mean").groupby("group").first()
            if len(ratios := (own / best["mean"]).dropna()):
                cells = ratios.map("{:.3f} (".format) + best["method"][ratios.index] + ")"
                found[score.title] = pd.concat([cells, pd.Series({"geometric mean": f"{gmean(ratios):.3f}"})])
        note = (
            f"The mean of “{self.label(compared)}” divided by that of the best other method, which is named."
        )
        return [Table("Against the best", note, pd.DataFrame(found).reset_index(names="Group"))] * bool(found)


def forecast_scores(
    history: pd.Series, actual: pd.Series, lag: int, is_count: bool, call: Call
) -> dict[str, Any]:
    """As in `backtest`, the scale is the history's mean absolute difference between seasons."""
    changes = history.diff(lag).dropna()
    scale = (changes if len(changes) > 1 else history.dropna().diff()).abs().mean()
    if not scale > 0 or actual.isna().all():
        raise InputError("The history repeats exactly, so errors have no scale, or nothing follows it.")
    rows = call((history.copy(), len(actual)), ["forecast"], len(actual), season_length=lag)
    has_bounds = "forecast_lower" in rows
    rows = rows.reindex(columns=["forecast", "forecast_lower", "forecast_upper"])
    rows = rows.assign(y=actual.to_numpy(), scale=scale).dropna(subset="y")
    means = row_scores(rows, "forecast", methods.LEVEL).mean()
    # Absolute error would reward forecasting sparse counts as zero.
    error = np.sqrt(means["squared_error"]) if is_count else means["error"]
    below_zero = (rows["forecast_lower"] < 0).mean() * (history.min() >= 0)
    intervals = {"interval_score": means["scaled_interval_score"], "coverage": means["coverage"]}
    return {"error": error / scale} | (intervals | {"below_zero": below_zero} if has_bounds else {})
