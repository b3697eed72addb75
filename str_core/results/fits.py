"""The fits of many series, and their long tables."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import pandas as pd

from str_core.base.errors import InputError, warn
from str_core.base.keywords import checks_keywords, from_arguments
from str_core.base.plain import suggestion
from str_core.base.threads import single_threaded
from str_core.data.tables import (
    NUMERICAL_ERRORS,
    Id,
    Table,
    as_pandas,
    key_columns,
    long_table,
    split_series,
    with_ids,
    with_key,
)
from str_core.dimensions.fitted import FittedPanel
from str_core.dimensions.hierarchy import Key
from str_core.inference.forecasting import forecast_table, future_as_table
from str_core.inference.tables import Levels, at_levels
from str_core.monitoring.settings import Sensitivity
from str_core.results.fit import Fit
from str_core.results.kept_fits import OnDemand, Outcomes

Result = TypeVar("Result")


def report_failures(reasons: Mapping[Hashable, str], count: int, fate: str) -> None:
    """Warn of the series that failed, or raise an error if all `count` did."""
    if reasons:
        name, reason = next(iter(reasons.items()))
        text = f"{len(reasons):,} of {count:,} series {fate}. The first, {name!r}: {reason}"
        if len(reasons) == count:
            raise InputError(text)
        warn(text)


class Fits(Mapping[Hashable, Fit]):
    """The fits of many series, as `decompose_many` returns them.

    It is a read-only mapping from each id to its `Fit`. A series that failed is only in `status`, and asking
    for it raises a `KeyError` with the reason. The tables are long, and start with the key columns. If the
    arithmetic of one series fails, a table leaves that series out, with an `STRWarning`.

    The fits of a table with more than 150,000 rows are kept in their saved form, and each `Fit` is made when
    it is asked for. That takes a thirtieth of the memory, and changes the numbers only by rounding.

    With `totals`, the tables of `to_frame` and `forecast` are reconciled so that they add up. Each `Fit`
    keeps the numbers that it has by itself.

    Examples
    --------
    >>> table = pd.DataFrame({"unique_id": ["north", "south"] * 30, "ds": np.arange(60) // 2})
    >>> table["y"] = np.random.default_rng(0).normal([100, 50] * 30)
    >>> fits = str_core.decompose_many(table)
    >>> {name: round(fit.trend.mean()) for name, fit in fits.items()}
    {'north': 100, 'south': 50}
    """

    def __init__(self, outcomes: Outcomes, id: Id, time: Hashable, totals: FittedPanel | None = None) -> None:
        self._outcomes, self._id, self._time, self._totals = outcomes, id, time, totals
        self._fits = OnDemand(outcomes, lambda fit: fit)
        self.reasons = {name: why if isinstance(why, str) else None for name, why in outcomes.items()}
        """Internal: for every series, why it could not be fitted, or None."""
        self.hidden_keys = {
            name: kept.keys for name, kept in outcomes.items() if not isinstance(kept, str) and kept.keys
        }
        """Internal: for each series that seems to hold several, the columns that tell those apart."""

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self._fits:
            return self._fits[name]
        if name in self.reasons:
            raise KeyError(f"The series {name!r} could not be fitted: {self.reasons[name]}")
        raise KeyError(f"There is no series {name!r}. {suggestion(name, list(self.reasons)[:100])}")

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fits, (self._outcomes, self._id, self._time, self._totals and replace(self._totals))

    def __repr__(self) -> str:
        return f"<Fits of {len(self):,} of {len(self.reasons):,} series>"

    @cached_property
    def status(self) -> pd.DataFrame:
        """A table with a row for each series, including those that failed.

        Its columns are the id, `status` ("ok" or "failed"), the `reason` for a failure, the number of `rows`
        fitted, and the fit's `warnings`.
        """
        found = self._of_each(lambda _, fit: (fit.nobs, "\n".join(fit.warnings) or None))
        rows = [
            ("ok", None, *(found.get(name) or (self[name].nobs, None)))
            if why is None
            else ("failed", why, 0, None)
            for name, why in self.reasons.items()
        ]
        table = pd.DataFrame(rows, columns=["status", "reason", "rows", "warnings"])
        return with_ids(table, self._id, dict.fromkeys(self.reasons, 1))

    def to_frame(
        self,
        level: Levels = 95,
        scale: Literal["fit", "original"] = "fit",
        *,
        new: Any = None,
        damping: float | None = None,
    ) -> pd.DataFrame:
        """Return the components of all the series in one long table.

        Parameters
        ----------
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `trend_lower_80`.
        scale : {"fit", "original"}
            The scale of fits with a `transform`, as for `Fit.to_frame`.
        new : Index or DataFrame, optional
            Other rows at which to evaluate the fits. The same rows are used for every series, and are
            not reconciled.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.

        Returns
        -------
        DataFrame
            The id, the time, and the columns of `Fit.to_frame`. A component that a series lacks is NaN.

        Raises
        ------
        InputError
            As for `Fit.to_frame`. The message names the series.

        Examples
        --------
        >>> table = pd.DataFrame({"unique_id": ["north", "south"] * 30, "ds": np.arange(60) // 2})
        >>> table["y"] = np.random.default_rng(0).normal([100, 50] * 30)
        >>> list(str_core.decompose_many(table).to_frame())[:4]
        ['unique_id', 'ds', 'y', 'trend']
        """

        def table(_: Hashable, fit: Fit) -> Table:
            return at_levels(lambda one: fit.state.table(one, scale, new, damping), level)

        if self._totals is None or new is not None:
            return self._dated(self._of_each(table), self._id)
        return self._dated(
            self._totals.components(self._of_keys, level, scale, damping), key_columns(self._id)
        )

    def forecast(
        self,
        horizon: int,
        future: Any = None,
        level: Levels = 95,
        damping: float | None = None,
        *,
        mean: bool = False,
    ) -> pd.DataFrame:
        """Forecast all the series, each from its own last row.

        With `totals`, all are forecast from the table's last time, and those that have ended are left out.

        Parameters
        ----------
        horizon : int
            The number of steps to forecast.
        future : DataFrame or dict, optional
            The model's columns for those steps. With the key columns, each series gets its own rows. Without
            them, the same rows are used for every series.
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `forecast_lower_80`.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.
        mean : bool
            Whether to add the column `forecast_mean`.

        Returns
        -------
        DataFrame
            The id, the time, and the columns of `Fit.forecast`. Rates with `totals` also have `per`, the
            denominators by which they add up.

        Raises
        ------
        InputError
            As for `Fit.forecast`. The message names the series.

        Examples
        --------
        >>> table = pd.DataFrame({"unique_id": ["north", "south"] * 30, "ds": np.arange(60) // 2})
        >>> table["y"] = np.random.default_rng(0).normal([100, 50] * 30)
        >>> str_core.decompose_many(table).forecast(1)[["unique_id", "ds", "forecast"]].round()
          unique_id  ds  forecast
        0     north  30     100.0
        1     south  30      50.0
        """
        keys, future = key_columns(self._id), as_pandas(future)
        if self._totals is not None:
            times = self._totals.times_ahead(horizon)
            return self._dated(
                self._totals.forecasts(self._of_keys, times, future, level, damping, mean=mean), keys
            )
        is_keyed = isinstance(future, pd.DataFrame | Mapping) and any(key in future for key in keys)
        by_series = split_series(future_as_table(future), self._id, list(map(str, keys))) if is_keyed else {}

        def forecast(name: Hashable, fit: Fit) -> Table:
            own = by_series.get(name) if is_keyed else future
            return forecast_table(fit.state, horizon, own, level, damping, mean=mean)

        return self._dated(self._of_each(forecast), self._id)

    def forecasts_at(
        self, times: pd.Index, future: Any, level: float, damping: float | None
    ) -> dict[Key, Table]:
        """Internal: with totals, each series' coherent forecast at these times."""
        assert self._totals is not None
        return self._totals.forecasts(self._of_keys, times, future, level, damping)

    @checks_keywords()
    def anomalies(
        self,
        *,
        false_alarms_per_year: float | None = None,
        false_alarms_per_1000_rows: float | None = None,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str = 0.0,
        min_duration: float | str = 1,
    ) -> pd.DataFrame:
        """Find the events in the fitted rows of all the series. `Monitor` describes the settings in full.

        Parameters
        ----------
        false_alarms_per_year : float, optional
            The false events to allow in a year. By default 2, or one in 500 rows if that is rarer.
        false_alarms_per_1000_rows : float, optional
            The same rate by rows, for a series without dates.
        direction : {"both", "up", "down"}
            The side on which to flag rows.
        min_size : float or str
            The smallest deviation to flag: in the data's units, or a share like "10%".
        min_duration : float or str
            How long flags or a gap must last to be an event: in steps, or like "30min".

        Returns
        -------
        DataFrame
            The id, and the columns of `Fit.anomalies`.

        Raises
        ------
        InputError
            If a setting is unknown or not valid.

        Examples
        --------
        >>> table = pd.DataFrame({"unique_id": ["north", "south"] * 30, "ds": np.arange(60) // 2})
        >>> table["y"] = np.random.default_rng(0).normal([100, 50] * 30)
        >>> table.loc[41, "y"] = 80
        >>> str_core.decompose_many(table, robust=True).anomalies()[["unique_id", "start", "kind"]]
          unique_id  start   kind
        0     south     20  spike
        """
        settings = asdict(from_arguments(Sensitivity, locals()))
        return long_table(self._of_each(lambda _, fit: fit.anomalies(**settings)), self._id)

    def _of_each(self, result_of: Callable[[Hashable, Fit], Result]) -> dict[Hashable, Result]:
        """Bad input is raised. A series whose own numbers fail is left out with a warning."""
        results: dict[Hashable, Result] = {}
        reasons: dict[Hashable, str] = {}
        with single_threaded():
            for name, fit in self._fits.items():
                try:
                    results[name] = result_of(name, fit)
                except InputError as error:
                    raise InputError(f"For the series {name!r}: {error}") from error
                except NUMERICAL_ERRORS as error:
                    reasons[name] = f"{type(error).__name__}: {error}"
        report_failures(reasons, len(self), "are left out")
        return results

    def _of_keys(self, result_of: Callable[[Key], Result]) -> dict[Key, Result]:
        """As `_of_each`, with each series named by a tuple."""

        def key(name: Any) -> Key:
            return name if isinstance(self._id, list) else (name,)

        return {key(name): one for name, one in self._of_each(lambda name, _: result_of(key(name))).items()}

    def _dated(self, tables: Mapping[Any, Table], id: Id) -> pd.DataFrame:
        """Join the series' tables, with their index as a column."""
        times, columns = Table.joined(list(tables.values()))
        table = Table(pd.RangeIndex(len(times)), columns).frame()
        with_key(table, "index" if self._time is None else self._time, times)
        return with_ids(table, id, {name: len(own.rows) for name, own in tables.items()})
