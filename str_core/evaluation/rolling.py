"""The backtest of one series: a fresh fit and a forecast at each origin."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools
from str_core.base.errors import InputError
from str_core.data.rows import When
from str_core.data.sample import Sample
from str_core.evaluation.baseline import seasonal_naive, usual_season_length
from str_core.evaluation.origins import Split, splits
from str_core.evaluation.result import Backtest
from str_core.inference.forecasting import Forecast
from str_core.inference.tables import normal_quantile, with_interval
from str_core.modelling.automatic import AutoModel
from str_core.modelling.model import Model
from str_core.modelling.preparation import included_weights
from str_core.results.fit import Fit

FORECAST_COLUMNS = ["forecast", "forecast_lower", "forecast_upper"]
STATUS_COLUMNS = ["origin", "rows", "unscored", "error", "warnings"]


@dataclass(frozen=True)
class Scheme:
    """The checked arguments of `backtest`, which every series shares."""

    model: Model | AutoModel
    horizon: int
    origins: int | tuple[When, ...]
    step: int | None
    level: float
    damping: float | None
    season_length: int | None

    def run(self, data: Any, time: Hashable | None, value: Hashable | None) -> Backtest:
        """An origin that cannot be fitted is recorded in the status. If none can, the last one raises."""
        sample = self.model.read(data, time, value)
        usable, stamps = included_weights(self.model, sample) != 0, sample.rows.stamps
        forecasts, status = [], []
        for split in splits(sample.rows, usable, self.horizon, self.origins, self.step):
            origin, unscored, error, notes = stamps[split.origin], 0, None, None
            try:
                table, fit = self._at_origin(sample, usable, split)
                forecasts.append(table.dropna(subset="forecast"))
                unscored, notes = len(table) - len(forecasts[-1]), "\n".join(fit.warnings) or None
            except InputError as refusal:
                error = str(refusal)
            status.append((origin, int(usable[split.history].sum()), unscored, error, notes))
        if not forecasts:
            raise InputError(f"No origin gave a forecast. At the last, {origin}: {error}")
        order = np.argsort(sample.rows.time, kind="stable")
        return Backtest(
            pd.concat(forecasts, ignore_index=True),
            pd.DataFrame(status, columns=STATUS_COLUMNS),
            pd.DataFrame({"ds": stamps[order], "y": sample.values[order]}),
            self.level,
        )

    def _at_origin(self, sample: Sample, usable: Bools, split: Split) -> tuple[pd.DataFrame, Fit]:
        if not usable[split.ahead].any():
            raise InputError("Nothing was observed within the horizon. Move the origin, or raise `horizon`.")
        value = "y" if sample.value is None else sample.value
        columns: dict[Any, Any] = {**sample.rows.columns, value: sample.values}
        if sample.per is not None:
            # The sample holds the rate, and a fit takes its numerator.
            columns[value] = sample.values * sample.rows.numbers(sample.per)
        frame = pd.DataFrame(columns, index=sample.rows.stamps)
        fit = self.model.fit(frame.iloc[split.history], value=value)
        # The values are withheld, also from a model that has their own lags as a covariate.
        future = frame.iloc[split.ahead].drop(columns=[value])
        table = pd.DataFrame({"ds": future.index, "horizon": split.steps, "y": sample.values[split.ahead]})
        table.insert(0, "origin", frame.index[split.origin])
        table[FORECAST_COLUMNS] = self._forecast(fit, future)
        table = table.assign(**self.baseline(fit, usable[split.history], future.index))[usable[split.ahead]]
        if table["forecast"].isna().all():
            names = " or ".join(map(repr, self.model.future_columns))
            raise InputError(
                f"No row ahead can be forecast, for lack of {names}. Fill in the missing values."
            )
        return table, fit

    def _forecast(self, fit: Fit, future: pd.DataFrame) -> np.ndarray:
        """Forecast at the rows' own times, even if they are irregular. A row that lacks an input gets NaN."""
        if future.index.dtype.kind in "iu":
            # An index of whole numbers would be taken for row numbers.
            future = future.set_axis(future.index.astype(float))
        # Rows at one time share a forecast.
        ticks = np.round(fit.state.sample.later(future.index).rows.ticks, 3)
        _, kept, places = np.unique(ticks, return_index=True, return_inverse=True)
        ahead = Forecast(fit.state, len(kept), future.iloc[kept], self.damping, allow_gaps=True)
        found = [ahead.distribution.forecast, *ahead.distribution.interval(normal_quantile(self.level))]
        return np.where(ahead.is_known, found, np.nan).T[places]

    def baseline(self, fit: Fit, usable: Bools, stamps: pd.Index) -> dict[str, Any]:
        """Compute the baseline from the fit's own sample, so that even the cadence comes from the history."""
        history = fit.state.sample
        cycles = [term.cycle for term in fit.terms if hasattr(term, "cycle")]
        length = self.season_length or usual_season_length(history.rows.clock, cycles)
        curve, scale = seasonal_naive(
            history.rows.take(usable), history.values[usable], history.later(stamps).rows, length
        )
        return {**with_interval("baseline", curve, self.level), "scale": scale}
