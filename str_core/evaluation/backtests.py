"""The function `backtest`, which checks its arguments and runs one series or many."""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd

from str_core.base.errors import InputError, warn
from str_core.base.keywords import checks_keywords
from str_core.base.plain import is_count
from str_core.data.bounds import Bounds
from str_core.data.rows import When, as_when
from str_core.data.tables import ID, Id, as_pandas, key_columns, result_or_reason, split_series
from str_core.data.transforms import TransformName
from str_core.dimensions.hierarchy import Totals, levels
from str_core.estimators.counts import Family
from str_core.evaluation.result import Backtest
from str_core.evaluation.rolling import Scheme
from str_core.evaluation.totals import with_totals
from str_core.inference.damping import as_damping
from str_core.inference.tables import normal_quantile
from str_core.modelling.automatic import AutoModel, given_or_automatic
from str_core.modelling.model import Model
from str_core.seasons.cycles import Cycle
from str_core.selection.base import Criterion
from str_core.terms.base import Term


@checks_keywords(model_replaces=AutoModel)
def backtest(
    data: Any,
    horizon: int,
    origins: int | Sequence[Any] = 5,
    *,
    step: int | None = None,
    model: Model | AutoModel | None = None,
    id: Id | None = ID,
    totals: Totals = False,
    time: Hashable | None = None,
    value: Hashable | None = None,
    level: float = 95,
    damping: float | None = None,
    season_length: int | None = None,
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
) -> Backtest:
    """Forecast from several origins in the past, and score each forecast against what followed.

    At each origin the model is chosen and fitted afresh, on the rows up to it. Of the later rows it sees only
    the times and the model's columns, so covariates are taken as known. The seasonal naive forecast is scored
    beside it, as a baseline. `AutoModel` describes the options from `periods` on in full.

    Parameters
    ----------
    data : Series, DataFrame or array
        One series as for `decompose`, or many as a long table with the column `id`.
    horizon : int
        The number of steps to forecast from each origin. Gaps count, and closed days and hours do not.
    origins : int or list of times
        The number of origins, of which the last is `horizon` steps before each series' end. Or a list of
        times, each the last that its origin sees.
    step : int, optional
        The number of steps between origins. By default `horizon`, or fewer if the first origin would then see
        less than half of the series.
    model : Model or AutoModel, optional
        The model to test, in place of the options. A fit's `model` holds λs that were chosen on all of that
        fit's data, which can flatter the result.
    id : str, list of str or None
        The column that tells the series apart, or several. Data without a column "unique_id" is one series by
        default.
    totals : bool or list of lists of str
        `True` adds the grand total and the total of each value of each key. A list names the keys that each
        kind of total keeps apart, as in `[[], ["state"]]`. A key that is summed over holds "(all)".
        All series then share their origins, and the forecasts that are scored add up.
    time : str, optional
        The column of times. By default "ds" for many series, and otherwise found as by `decompose`.
    value : str, optional
        The column of values. By default "y" for many series, and otherwise found as by `decompose`.
    level : float
        The percentage that the intervals cover.
    damping : float, optional
        The share of the trend's slope that is kept at each step, as for `Fit.forecast`.
    season_length : int, optional
        The number of steps in a season of the baseline and of the scaled scores. With 1 the baseline is the
        naive forecast. By default it is the shortest of day, week and year that holds several rows, or with
        numeric time the model's shortest cycle.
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
    Backtest
        The forecasts, their accuracy and the status of each origin.

    Raises
    ------
    InputError
        If an argument is unknown or not valid, `model` is given together with options, or nothing could be
        scored.

    Warns
    -----
    STRWarning
        If some series, origins or rows could not be scored.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> total = str_core.backtest(sales, horizon=7, origins=2).accuracy_by().loc["all"]
    >>> print(total["error"] < total["baseline_error"])
    True
    """
    normal_quantile(level)
    if step is not None and isinstance(origins, Iterable):
        raise InputError("`step` spaces a number of origins, but `origins` lists their times. Leave it out.")
    scheme = Scheme(
        given_or_automatic(model, locals()),
        _count(horizon, "horizon"),
        _origins(origins),
        None if step is None else _count(step, "step"),
        float(level),
        as_damping(damping),
        None if season_length is None else _count(season_length, "season_length"),
    )
    data = as_pandas(data)
    if id is None or (id == ID and not (isinstance(data, pd.DataFrame) and ID in data)):
        if totals is not False:
            raise InputError("`totals` adds up the series of a long table. Name its key columns with `id`.")
        result = scheme.run(data, time, value)
    else:
        result = _of_many(scheme, data, id, totals, time, value)
    _warn_of_omissions(result)
    return result


def _count(given: Any, name: str) -> int:
    if not is_count(given, 1):
        raise InputError(f"`{name}` must be a whole number of at least 1, not {given!r}.")
    return int(given)


def _origins(given: Any) -> int | tuple[When, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        if not isinstance(given, Integral):
            raise InputError(f"`origins` must be a whole number or a list of times, not {given!r}.")
        return _count(given, "origins")
    if not (times := tuple(as_when(when, "An origin", end=True) for when in given)):
        raise InputError("`origins` is empty. List at least one time, or give a number.")
    return times


def _of_many(
    scheme: Scheme, data: Any, id: Id, totals: Totals, time: Hashable | None, value: Hashable | None
) -> Backtest:
    series = split_series(data, id, scheme.model.columns)
    time = "ds" if time is None and "ds" in data else time
    value = "y" if value is None and "y" in data else value
    if levels(keys := key_columns(id), totals):
        return Backtest.of_many(with_totals(scheme, data, keys, totals, time, value), keys)
    run = partial(scheme.run, time=time, value=value)
    outcomes = {name: result_or_reason(run, rows) for name, rows in series.items()}
    return Backtest.of_many(outcomes, id if isinstance(id, list) else ID)


def _warn_of_omissions(result: Backtest) -> None:
    status = result.status
    failed = status[status["error"].notna()]
    whole = failed["origin"].isna()
    for rows, what in ((failed[whole], "series"), (failed[~whole], "origins")):
        if len(rows):
            first = ", ".join(map(str, rows.filter([*key_columns(result.id), "origin"]).iloc[0].dropna()))
            error = rows["error"].iloc[0]
            warn(f"{len(rows):,} of the {what} could not be scored. The first, {first}: {error}")
    if unscored := status["unscored"].sum():
        warn(
            f"{unscored:,} of the rows ahead could not be forecast or scored, because the model's columns "
            "have missing values there. Fill them in."
        )
    if (result.forecasts["scale"] == 0).any():
        warn("Where a history repeats exactly there is no scale, so its rows are left out of scaled scores.")
