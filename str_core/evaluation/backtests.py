"""`backtest`: its arguments, and the way from one series or many to a result."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import fields
from numbers import Integral
from typing import Any

import pandas as pd

from str_core.base.errors import InputError, STRWarning
from str_core.base.plain import suggestion
from str_core.data.rows import When, as_when
from str_core.data.tables import ID, as_pandas, result_or_reason, split_series
from str_core.evaluation.result import Backtest
from str_core.evaluation.rolling import Scheme
from str_core.inference.tables import normal_quantile
from str_core.modelling.automatic import AutoModel
from str_core.modelling.model import Model


def backtest(
    data: Any,
    horizon: int,
    origins: int | Sequence[Any] = 5,
    *,
    step: int | None = None,
    model: Model | AutoModel | None = None,
    id: Hashable | None = ID,
    time: Hashable | None = None,
    value: Hashable | None = None,
    level: float = 95,
    damping: float | None = None,
    season_length: int | None = None,
    **options: Any,
) -> Backtest:
    """Forecasts from several points in the past, and scores that against what followed.

    At each origin the model is chosen and fitted afresh, on the rows up to it. Of later rows it is given
    only the times and the model's columns, such as covariates.

    Parameters
    ----------
    data : Series, array or DataFrame
        One series as for `decompose`, or many as a long table with the column `id`.
    horizon : int
        The steps of the cadence to forecast from each origin.
    origins : int or list of times
        How many origins, the last of them `horizon` steps before the end; or the last time that each sees.
    step : int, optional
        The steps between origins. By default `horizon`, or fewer if the first origin would then see less
        than half of the series.
    model : Model or AutoModel, optional
        The model to test, in place of `options`.
    id, time, value : column names
        Data without a column `unique_id` is one series. For many, `time` and `value` are by default "ds"
        and "y". Otherwise they are found as by `decompose`.
    level, damping : float
        As for `Fit.forecast`.
    season_length : int, optional
        The steps in a season of the baseline and of the scale; 1 gives the naive forecast. By default
        those of a day, week or year, whichever is the shortest to hold several rows.
    **options
        Those of `decompose`.

    Returns
    -------
    Backtest
        With `forecasts`, `accuracy`, `status` and `plot()`.

    Warns
    -----
    STRWarning
        If some series, origins or rows could not be scored. If none could, it raises `InputError`.
    """
    normal_quantile(level)
    if step is not None and isinstance(origins, Iterable):
        raise InputError("`step` spaces a number of origins, but `origins` lists their times. Leave it out.")
    scheme = Scheme(
        _model(model, options),
        _count(horizon, "horizon"),
        _origins(origins),
        None if step is None else _count(step, "step"),
        float(level),
        damping,
        None if season_length is None else _count(season_length, "season_length"),
    )
    data = as_pandas(data)
    if id is None or (id == ID and not (isinstance(data, pd.DataFrame) and ID in data)):
        result = Backtest(*scheme.run(data, time, value), scheme.level)
    else:
        result = _of_many(scheme, data, id, time, value)
    _warn_of_omissions(result)
    return result


def _model(model: Any, options: dict[str, Any]) -> Model | AutoModel:
    known = [field.name for field in fields(AutoModel)]
    for name in options.keys() - known:
        hint = suggestion(name, [*known, *(backtest.__kwdefaults__ or ())])
        raise InputError(f"backtest() has no option {name!r}. {hint}")
    if model is None:
        return AutoModel(**options)
    if not isinstance(model, Model | AutoModel):
        raise InputError(f"`model` must be a Model or an AutoModel, not a {type(model).__name__}.")
    if options:
        raise InputError(f"`model` is the whole model. Put {', '.join(options)} into it, or leave it out.")
    return model


def _count(given: Any, name: str) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < 1:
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
    scheme: Scheme, data: Any, id: Hashable, time: Hashable | None, value: Hashable | None
) -> Backtest:
    series = split_series(data, id, scheme.model.columns)
    time = "ds" if time is None and "ds" in data else time
    value = "y" if value is None and "y" in data else value

    def run(rows: pd.DataFrame) -> Backtest:
        return Backtest(*scheme.run(rows, time, value), scheme.level)

    return Backtest.of_many({name: result_or_reason(run, rows) for name, rows in series.items()})


def _warn_of_omissions(result: Backtest) -> None:
    status, texts = result.status, []
    failed = status[status["error"].notna()]
    whole = failed["origin"].isna()
    for rows, what in ((failed[whole], "series"), (failed[~whole], "origins")):
        if len(rows):
            first, error = (
                ", ".join(map(str, rows.filter([ID, "origin"]).iloc[0].dropna())),
                rows["error"].iloc[0],
            )
            texts.append(f"{len(rows):,} of the {what} could not be scored. The first, {first}: {error}")
    if len(partial := status[status["unscored"] > 0]):
        texts.append(
            f"{partial['unscored'].sum():,} of the rows ahead could not be forecast or scored, because the "
            "model's columns have missing values there. Fill them in."
        )
    for text in texts:
        warnings.warn(text, STRWarning, stacklevel=3)
    if (result.forecasts["scale"] == 0).any():
        text = "Where a history repeats exactly there is no scale, so its rows are left out of scaled scores."
        warnings.warn(text, STRWarning, stacklevel=3)
