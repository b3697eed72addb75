"""The shortest way from data to a fit."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from str_core.base.keywords import checks_keywords, from_arguments
from str_core.data.bounds import Bounds
from str_core.data.transforms import TransformName
from str_core.estimators.counts import Family
from str_core.modelling.automatic import AutoModel
from str_core.results.fit import Fit
from str_core.seasons.cycles import Cycle
from str_core.selection.base import Criterion
from str_core.selection.log import Progress
from str_core.terms.base import Term


@checks_keywords()
def decompose(
    data: Any,
    *,
    time: Hashable | None = None,
    value: Hashable | None = None,
    progress: Progress | None = None,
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
) -> Fit:
    """Split a series into a trend, seasonal components, effects and a remainder.

    Nothing needs to be configured: the cycles follow from the timestamps, and the smoothing is chosen from
    the data. `decompose(data, **options)` is `AutoModel(**options).fit(data)`, and `AutoModel` describes each
    option in full.

    Rows may be unsorted, irregular, repeated or NaN. Results keep every row, in the input's order. Timestamps
    without a time zone are taken to be on the local clock.

    Parameters
    ----------
    data : Series, DataFrame or array
        The series. Its times, which also index the results, depend on its type:

        - A Series has them in its index, as datetimes, periods, ISO text or numbers.
        - A DataFrame has them in the column `time`, or in its index.
        - An array or list is numbered 0, 1, 2 and so on.
        - A Polars or Arrow table is read like a DataFrame, and one of its columns like an array.
    time : str, optional
        The DataFrame's column of times. By default its date index, its one column of dates, or "ds".
    value : str, optional
        The DataFrame's column of values. By default "y", or its one numeric column that the model does not
        read.
    progress : callable, optional
        Called during the search with the number of evaluations so far and the criterion's latest value.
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
        A column of denominators. The series is then the rate, value / per, whose noise follows them.
    exclude : list of (start, end)
        Windows of time whose rows do not affect the fit.

    Returns
    -------
    Fit
        The components with their intervals. It can also forecast, find anomalies and plot.

    Raises
    ------
    InputError
        If an option is unknown or not valid, or the data cannot be fitted, as when it has fewer than 3
        observed times.

    Warns
    -----
    STRWarning
        If a row or a requested cycle is left out, or if the table seems to hold several series.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> fit = str_core.decompose(sales)
    >>> fit
    <Fit of 70 rows: trend, week>
    >>> fit.seasonal["week"].idxmax().day_name()
    'Saturday'
    >>> fit.forecast(7)["forecast"].round(-1).tolist()
    [100.0, 100.0, 100.0, 100.0, 100.0, 120.0, 100.0]
    """
    return from_arguments(AutoModel, locals()).fit(data, time=time, value=value, progress=progress)
