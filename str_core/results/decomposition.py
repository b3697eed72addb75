"""The shortest way from data to a fit."""

from collections.abc import Hashable
from dataclasses import fields
from typing import Any

from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.modelling.automatic import AutoModel
from str_core.results.fit import Fit
from str_core.selection.log import Progress


def decompose(
    data: Any,
    *,
    time: Hashable | None = None,
    value: Hashable | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Split a series into trend, seasonal components, effects and a remainder, with nothing to configure.

    Parameters
    ----------
    data
        A Series, an array, or a table of pandas, Polars or Arrow.
    time, value
        The columns of a DataFrame. By default its dates, and its one numeric column or `y`.
    progress
        Called with the number of evaluations so far and the criterion's latest value.

    Other Parameters
    ----------------
    periods
        Replaces the usual cycles (day, week and year) by names, durations or numbers. `()` means none.
        "auto" finds them from the data, with or without dates.
    covariates
        Columns, or terms such as `SmoothCovariate`. A column gets one coefficient, and a delay if the data
        shows one. A column of text gets an effect for each label.
    effects
        Further terms, such as `Easter()`.
    holidays
        A code like "AU-VIC", a column, or a list of dates. "auto" finds the country from the data, or none.
    multiplicative
        Whether seasons and noise grow with the level. By default the data decides. Either way the components
        are in the data's units and add up to it.
    family
        "poisson" or "negative_binomial": a count likelihood with a log link.
    bounds
        (low, high): limits of forecasts and ranges, with None for an open side. By default 0 below, for data
        that was never negative. None means no limits.
    robust
        Keep outliers from steering the fit.
    detect_shifts
        Add the level shifts that can be found.
    ar
        The order of the autoregressive remainder, or 0.
    transform, criterion, timezone, weights, exclude
        As for `Model`.
    """
    return automatic_model(options, "decompose").fit(data, time=time, value=value, progress=progress)


def automatic_model(options: dict[str, Any], caller: str) -> AutoModel:
    for name in options.keys() - (known := {field.name for field in fields(AutoModel)}):
        raise InputError(f"{caller}() has no option {name!r}. {suggestion(name, sorted(known))}")
    return AutoModel(**options)
