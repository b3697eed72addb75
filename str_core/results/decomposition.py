"""The shortest way from data to a fit."""

from collections.abc import Hashable
from dataclasses import fields
from typing import Any

from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.modelling.automatic import AutoModel
from str_core.results.fit import Fit
from str_core.selection.search import Progress


def decompose(
    data: Any,
    *,
    time: Hashable | None = None,
    value: Hashable | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Splits a series into trend, seasonal components, effects and a remainder, with nothing to configure.

    `data` is a Series, an array, or a DataFrame with the columns `time` (or its index) and `value`.
    The options are the fields of `AutoModel`: periods, covariates, effects, holidays, timezone,
    transform, robust, detect_shifts, ar, criterion, weights and exclude.
    """
    for name in options.keys() - (known := {field.name for field in fields(AutoModel)}):
        raise InputError(f"decompose() has no option {name!r}. {suggestion(name, sorted(known))}")
    return AutoModel(**options).fit(data, time=time, value=value, progress=progress)
