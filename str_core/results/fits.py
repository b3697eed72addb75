"""Many series in one long table, each fitted by itself."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from itertools import chain
from numbers import Integral
from typing import Any, Literal, TypeVar

import pandas as pd

from str_core.base.errors import InputError, collected_warnings, warn
from str_core.base.keywords import checks_keywords, from_arguments
from str_core.base.plain import suggestion
from str_core.base.pools import ProcessPool
from str_core.base.threads import single_threaded
from str_core.data.bounds import Bounds
from str_core.data.tables import (
    ID,
    NUMERICAL_ERRORS,
    Table,
    as_pandas,
    long_table,
    result_or_reason,
    split_series,
    with_ids,
    with_key,
)
from str_core.data.transforms import TransformName
from str_core.estimators.counts import Family
from str_core.inference.forecasting import forecast_table, future_as_table
from str_core.inference.tables import Levels, at_levels
from str_core.modelling.automatic import AutoModel
from str_core.modelling.fitting import dates_as_numbers
from str_core.monitoring.settings import Sensitivity
from str_core.regression.problem import quoted
from str_core.results.fit import Fit
from str_core.seasons.cycles import Cycle
from str_core.selection.base import Criterion
from str_core.terms.base import Term

MOST_SERIES_AT_ONCE = 100

Result = TypeVar("Result")


@checks_keywords()
def decompose_many(
    frame: Any,
    id: Hashable = ID,
    time: Hashable = "ds",
    value: Hashable = "y",
    workers: int | None = None,
    *,
    periods: Cycle | Sequence[Cycle] | None = None,
    covariates: Sequence[str | Term] = (),
    effects: Sequence[Term] = (),
    holidays: str | Iterable[Any] | None = None,
    ar: int | None = None,
    robust: bool | None = None,
    detect_shifts: bool = False,
    multiplicative: bool | None = None,
    bounds: Bounds = "auto",
    criterion: Criterion | str | None = None,
    transform: TransformName = None,
    family: Family | str | None = None,
    timezone: str | None = None,
    weights: str | None = None,
    exclude: Sequence[tuple[Any, Any]] = (),
) -> "Fits":
    """Decompose each series of a long table, exactly as `decompose` would by itself.

    Series with the same timestamps share their set-up.
    The options from `periods` on apply to every series. `AutoModel` describes them in full.

    Parameters
    ----------
    frame : DataFrame
        A pandas, Polars or Arrow table with a row for each series and time.
    id : str
        The column that tells the series apart.
    time : str
        The column of times.
    value : str
        The column of values.
    workers : int, optional
        The number of processes. By default all series are fitted in this one.
    periods : list of cycles or "auto", optional
        The seasonal cycles. By default the day, week, month and year, as far as the data supports them.
    covariates : list of str or terms
        Columns that explain the series, or covariate terms.
    effects : list of terms
        Further terms, such as `Easter()` or `LevelShift("2020-03-16")`.
    holidays : str or list of dates, optional
        A calendar's code such as "US", a list of dates, a column, or "auto".
    ar : int, optional
        The order of the autoregressive remainder, or 0 for an independent one.
    robust : bool, optional
        By default shocks are found. `False` does not look, and `True` also bounds every row's influence.
    detect_shifts : bool
        Whether each step that is found gets a term and a column of its own.
    multiplicative : bool, optional
        Whether seasons and noise grow with the level. By default the data decides.
    bounds : (low, high), "auto" or None
        Limits of forecasts and normal ranges. "auto" is 0 below, for data that was never negative.
    criterion : REML, LeaveOneOut or KFold, optional
        How the smoothing parameters (λs) are chosen.
    transform : str or float, optional
        "log", "log1p", a Box-Cox power, or "boxcox" to have the power chosen.
    family : str, Poisson or NegativeBinomial, optional
        A count likelihood: "poisson" or "negative_binomial".
    timezone : str, optional
        The time zone whose clock the cycles and holidays follow.
    weights : str, optional
        A column of row weights, which are inverse relative variances.
    exclude : list of (start, end)
        Windows of time whose rows do not affect the fit.

    Returns
    -------
    Fits
        A mapping from each id to its `Fit`, with long tables of all the series.

    Raises
    ------
    InputError
        If an option or the table is not valid, or no series could be fitted.

    Warns
    -----
    STRWarning
        If some series could not be fitted, or the id or the times seem to be misread. `Fits.status` has the
        reasons, and each fit's own warnings.

    Examples
    --------
    >>> table = pd.DataFrame({"unique_id": ["north", "south"] * 30, "ds": np.arange(60) // 2})
    >>> table["y"] = np.random.default_rng(0).normal([100, 50] * 30)
    >>> str_core.decompose_many(table)
    <Fits of 2 of 2 series>
    """
    model = from_arguments(AutoModel, locals())
    if workers is not None and (
        isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
    ):
        raise InputError(f"`workers` must be a whole number of at least 1, or None, not {workers!r}.")
    if not isinstance(frame := as_pandas(frame), pd.DataFrame):
        raise InputError(
            f"Expected a long table, not a {type(frame).__name__}. For one series use decompose()."
        )
    series = split_series(frame, id, model.columns)
    work = partial(_fit_all, model, time, value)
    # Series with the same timestamps share their set-up if they are fitted one after the other.
    starts = _first_times(frame, id, time)
    names = sorted(series, key=lambda name: (len(series[name]), starts.get(name, "")))
    if workers is None or min(workers, len(series)) == 1:
        found = work([series[name] for name in names])
    else:
        with ProcessPool(min(workers, len(series))) as pool:
            at_once = min(len(names) // (4 * workers) + 1, MOST_SERIES_AT_ONCE)
            chunks = (names[first : first + at_once] for first in range(0, len(names), at_once))
            found = list(chain.from_iterable(pool.map(work, ([*map(series.get, chunk)] for chunk in chunks))))
    outcomes = dict.fromkeys(series, "") | dict(zip(names, found, strict=True))
    fits = Fits(outcomes, id, time)
    failed = {name: why for name, why in outcomes.items() if isinstance(why, str)}
    _report_failures(failed, len(series), "could not be fitted")
    if merged := [(name, keys) for name, fit in fits.items() if (keys := fit.state.sample.keys)]:
        warn(
            f"{len(merged):,} of {len(series):,} series seem to hold several, which are fitted as one. In "
            f"the first, {merged[0][0]!r}, they are told apart by {quoted(merged[0][1])}. Join that to "
            f"{id!r} in one column."
        )
    for text in dates_as_numbers(next(iter(fits.values())).state.sample):
        warn(text)
    return fits


def _report_failures(reasons: Mapping[Hashable, str], count: int, fate: str) -> None:
    """Warn of the series that failed, or raise an error if all `count` did."""
    if reasons:
        name, reason = next(iter(reasons.items()))
        text = f"{len(reasons):,} of {count:,} series {fate}. The first, {name!r}: {reason}"
        if len(reasons) == count:
            raise InputError(text)
        warn(text)


def _first_times(frame: pd.DataFrame, id: Hashable, time: Hashable) -> dict[Hashable, str]:
    """Each series' first time, as text. Without a proper column of times, each series fails by itself."""
    if not isinstance(time, Hashable) or not isinstance(frame.get(time), pd.Series):
        return {}
    firsts = frame[~frame[id].duplicated()]
    return dict(zip(firsts[id], map(str, firsts[time]), strict=True))


def _fit_all(
    model: AutoModel, time: Hashable, value: Hashable, series: list[pd.DataFrame]
) -> list[Fit | str]:
    """Fit silently. A warning would not name its series, so warnings are left to `Fits.status`."""
    fit = partial(result_or_reason, partial(model.fit, time=time, value=value))
    with collected_warnings(), single_threaded():
        return list(map(fit, series))


class Fits(Mapping[Hashable, Fit]):
    """The fits of many series, as `decompose_many` returns them.

    It is a read-only mapping from each id to its `Fit`. A series that failed is only in `status`, and asking
    for it raises a `KeyError` with the reason. The tables are long, and start with the id column. If the
    arithmetic of one series fails, a table leaves that series out, with an `STRWarning`.

    Examples
    --------
    >>> table = pd.DataFrame({"unique_id": ["north", "south"] * 30, "ds": np.arange(60) // 2})
    >>> table["y"] = np.random.default_rng(0).normal([100, 50] * 30)
    >>> fits = str_core.decompose_many(table)
    >>> {name: round(fit.trend.mean()) for name, fit in fits.items()}
    {'north': 100, 'south': 50}
    """

    def __init__(self, outcomes: Mapping[Hashable, Fit | str], id: Hashable, time: Hashable) -> None:
        self._outcomes, self._id, self._time = outcomes, id, time
        self._fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self._fits:
            return self._fits[name]
        if name in self._outcomes:
            raise KeyError(f"The series {name!r} could not be fitted: {self._outcomes[name]}")
        raise KeyError(f"There is no series {name!r}. {suggestion(name, list(self._outcomes)[:100])}")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Fits of {len(self):,} of {len(self._outcomes):,} series>"

    @cached_property
    def status(self) -> pd.DataFrame:
        """A table with a row for each series, including those that failed.

        Its columns are the id, `status` ("ok" or "failed"), the `reason` for a failure, the number of `rows`
        fitted, and the fit's `warnings`.
        """
        notes = self._of_each(lambda _, fit: "\n".join(fit.warnings) or None)
        rows = [
            (name, "failed", fit, 0, None)
            if isinstance(fit, str)
            else (name, "ok", None, fit.nobs, notes.get(name))
            for name, fit in self._outcomes.items()
        ]
        return pd.DataFrame(rows, columns=[self._id, "status", "reason", "rows", "warnings"])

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
            in `lower_80`.
        scale : {"fit", "original"}
            The scale of fits with a `transform`, as for `Fit.to_frame`.
        new : Index or DataFrame, optional
            Other rows at which to evaluate the fits. The same rows are used for every series.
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

        return self._dated(table)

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

        Parameters
        ----------
        horizon : int
            The number of steps to forecast.
        future : DataFrame or dict, optional
            The model's columns for those steps. With the id column, each series gets its own rows. Without
            it, the same rows are used for every series.
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `lower_80`.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.
        mean : bool
            Whether to add the column `forecast_mean`.

        Returns
        -------
        DataFrame
            The id, the time, and the columns of `Fit.forecast`.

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
        future = as_pandas(future)
        if isinstance(future, Mapping) and self._id in future:
            future = future_as_table(future)
        is_keyed = isinstance(future, pd.DataFrame) and self._id in future

        def forecast(name: Hashable, fit: Fit) -> Table:
            own = by_series.get(name) if is_keyed else future
            return forecast_table(fit.state, horizon, own, level, damping, mean=mean)

        by_series = split_series(future, self._id, [str(self._id)]) if is_keyed else {}
        return self._dated(forecast)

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

        def named(name: Hashable) -> Result | None:
            try:
                return result_of(name, self._fits[name])
            except InputError as error:
                raise InputError(f"For the series {name!r}: {error}") from error
            except NUMERICAL_ERRORS as error:
                reasons[name] = f"{type(error).__name__}: {error}"
                return None

        reasons: dict[Hashable, str] = {}
        with single_threaded():
            results: dict[Hashable, Any] = {name: named(name) for name in self._fits}
        _report_failures({name: reasons[name] for name in self if name in reasons}, len(self), "are left out")
        return {name: result for name, result in results.items() if name not in reasons}

    def _dated(self, table_of: Callable[[Hashable, Fit], Table]) -> pd.DataFrame:
        """Join the series' tables, with their index as a column."""
        tables = self._of_each(table_of)
        times, columns = Table.joined(list(tables.values()))
        table = Table(pd.RangeIndex(len(times)), columns).frame()
        with_key(table, "index" if self._time is None else self._time, times)
        return with_ids(table, self._id, {name: len(own.rows) for name, own in tables.items()})
