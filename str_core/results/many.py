"""Fits the series of a long table, and their totals."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any

import pandas as pd

from str_core.base.errors import InputError, collected_warnings, warn
from str_core.base.keywords import checks_keywords, from_arguments
from str_core.base.plain import is_count
from str_core.base.pools import ProcessPool
from str_core.base.threads import single_threaded
from str_core.data.bounds import Bounds
from str_core.data.tables import ID, Id, as_pandas, key_columns, result_or_reason, split_series
from str_core.data.transforms import TransformName
from str_core.dimensions.coherent import bounds_of_sums
from str_core.dimensions.fitted import FittedPanel
from str_core.dimensions.hierarchy import Totals, levels
from str_core.dimensions.panel import Panel
from str_core.dimensions.restating import restated_totals
from str_core.estimators.counts import Family
from str_core.modelling.automatic import AutoModel
from str_core.modelling.fitting import dates_as_numbers
from str_core.modelling.model import Options
from str_core.regression.problem import quoted
from str_core.results.fits import Fits, report_failures
from str_core.results.kept_fits import MOST_OPEN_ROWS, KeptFit, OnDemand
from str_core.seasons.cycles import Cycle
from str_core.selection.base import Criterion
from str_core.terms.base import Term

MOST_SERIES_AT_ONCE = 100


@checks_keywords()
def decompose_many(
    frame: Any,
    id: Id = ID,
    time: Hashable = "ds",
    value: Hashable = "y",
    workers: int | None = None,
    *,
    totals: Totals = False,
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
    per: str | None = None,
    exclude: Sequence[tuple[Any, Any]] = (),
) -> Fits:
    """Decompose each series of a long table, as `decompose` would by itself.

    Series with the same timestamps share their set-up.
    The options from `periods` on apply to every series. `AutoModel` describes them in full.

    Parameters
    ----------
    frame : DataFrame
        A pandas, Polars or Arrow table with a row for each series and time.
    id : str or list of str
        The column that tells the series apart, or several. With a list, each series is named by a tuple.
    time : str
        The column of times.
    value : str
        The column of values.
    workers : int, optional
        The number of processes. By default all series are fitted in this one.
    totals : bool or list of lists of str
        `True` adds the grand total and the total of each value of each key. A list names the keys that each
        kind of total keeps apart, as in `[[], ["state"]]`. A key that is summed over holds "(all)".
        The forecasts and adjusted series in the long tables then add up.
    periods : list of cycles or "auto", optional
        The seasonal cycles. By default the hour, day, week, month and year, as far as the data supports them.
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
    per : str, optional
        A column of denominators. Each series is then the rate, value / per, and totals divide sums.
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
    if workers is not None and not is_count(workers, 1):
        raise InputError(f"`workers` must be a whole number of at least 1, or None, not {workers!r}.")
    if not isinstance(frame := as_pandas(frame), pd.DataFrame):
        raise InputError(
            f"Expected a long table, not a {type(frame).__name__}. For one series use decompose()."
        )
    fits = fit_many(model, frame, id, time, value, totals, workers)
    count = len(fits.reasons)
    report_failures(
        {name: why for name, why in fits.reasons.items() if why is not None}, count, "could not be fitted"
    )
    if merged := list(fits.hidden_keys.items()):
        warn(
            f"{len(merged):,} of {count:,} series seem to hold several, which are fitted as one. In "
            f"the first, {merged[0][0]!r}, they are told apart by {quoted(merged[0][1])}. Give `id` a list "
            "of all the keys."
        )
    for text in dates_as_numbers(next(iter(fits.values())).state.sample):
        warn(text)
    return fits


def fit_many(
    model: Options,
    frame: pd.DataFrame,
    id: Id,
    time: Hashable,
    value: Hashable,
    totals: Totals,
    workers: int | None = None,
) -> Fits:
    """Fit the series and their totals, which come first, without a word about those that fail."""
    series = split_series(frame, id, model.columns)
    if not levels(key_columns(id), totals):
        return Fits(_outcomes(model, series, time, value, workers, len(frame)), id, time)
    panel = Panel(frame, key_columns(id), totals, time, value, model)
    time, value = panel.time, panel.value
    sums, restated, of_totals = panel.sums, restated_totals(panel), {}
    for total, key in enumerate(panel.hierarchy.totals):
        real = sums.values[total], None if sums.per is None else sums.per[total]
        of_totals[key] = panel.total_frame(total, *(restated[total][:2] if total in restated else real))
    series = split_series(panel.frame, key_columns(id), model.columns)
    for_totals = model if model.per else replace(model, bounds=bounds_of_sums(model.bounds))
    rows = len(frame) + sum(map(len, of_totals.values()))
    outcomes = _outcomes(for_totals, of_totals, time, value, workers, rows)
    outcomes |= _outcomes(model, series, time, value, workers, rows)
    fitted = FittedPanel(panel, OnDemand(outcomes, attrgetter("state")), restated)
    with single_threaded():
        notes = fitted.notes()
        for key in filter(notes.get, fitted.states):
            outcomes[key] = outcomes[key].with_warnings(notes[key])
    return Fits(
        {key if isinstance(id, list) else key[0]: fit for key, fit in outcomes.items()}, id, time, fitted
    )


def _outcomes(
    model: Options,
    series: Mapping[Any, pd.DataFrame],
    time: Hashable,
    value: Hashable,
    workers: int | None,
    rows_in_all: int,
) -> dict[Any, Any]:
    """Each series' fit, or the reason why it has none."""
    work = partial(_fit_all, model, time, value, packed=rows_in_all > MOST_OPEN_ROWS)
    # Series with the same timestamps share their set-up if they are fitted one after the other.
    names = sorted(series, key=lambda name: (len(series[name]), _first_time(series[name], time)))
    if workers is None or min(workers, len(series)) == 1:
        found = work([series[name] for name in names])
    else:
        with ProcessPool(min(workers, len(series))) as pool:
            at_once = min(len(names) // (4 * workers) + 1, MOST_SERIES_AT_ONCE)
            chunks = (names[first : first + at_once] for first in range(0, len(names), at_once))
            found = list(chain.from_iterable(pool.map(work, ([*map(series.get, chunk)] for chunk in chunks))))
    return dict.fromkeys(series, "") | dict(zip(names, found, strict=True))


def _first_time(rows: pd.DataFrame, time: Hashable) -> str:
    """Without a proper column of times, each series fails by itself."""
    column = rows.get(time) if isinstance(time, Hashable) else None
    return str(column.iloc[0]) if isinstance(column, pd.Series) and len(column) else ""


def _fit_all(
    model: Options, time: Hashable, value: Hashable, series: list[pd.DataFrame], *, packed: bool
) -> list[KeptFit | str]:
    """Fit silently. A warning would not name its series, so warnings are left to `Fits.status`."""

    def fit(rows: pd.DataFrame) -> KeptFit:
        return KeptFit.of(model.fit(rows, time=time, value=value), packed=packed)

    with collected_warnings(), single_threaded():
        return [result_or_reason(fit, rows) for rows in series]
