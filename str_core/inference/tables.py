"""Components and their intervals as table columns, on the scale of the fit or the original one."""

from collections.abc import Callable, Iterable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.tables import Table
from str_core.data.transforms import Transform
from str_core.terms.base import Term

Levels: TypeAlias = float | Iterable[float]
"""The percentage that intervals cover, or several."""


class Curve(NamedTuple):
    estimate: Floats
    error: Floats
    """Its standard error."""


def column_name(term: Term) -> str:
    return "trend" if term.role == "trend" else f"{term.role}_{term.label}"


def is_level(term: Term) -> bool:
    return term.is_level


def follows_calendar(term: Term) -> bool:
    return term.role == "seasonal" or term.is_calendar_effect


def normal_quantile(level: float) -> float:
    if not 1 <= as_number(level) < 100:
        raise InputError(f"`level` is a percentage from 1 to below 100, such as 95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + as_number(level) / 200)


def at_levels(table_at: Callable[[float], Table], levels: Levels) -> Table:
    """For a list of levels, each bound is repeated with the level after its name, as in `trend_lower_80`."""
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        return table_at(levels)
    tables = {level: table_at(level) for level in levels}
    if not tables:
        raise InputError("`level` is an empty list. Give one or more percentages, such as [80, 95].")
    rows, first = next(iter(tables.values()))
    columns: dict[str, Any] = {}
    for name in first:
        stem = name.removesuffix("lower")
        if name.endswith("lower") and stem + "upper" in first:
            for level, table in tables.items():
                columns |= {
                    f"{stem}{side}_{as_number(level):g}": table.columns[stem + side]
                    for side in ("lower", "upper")
                }
        elif not (name.endswith("upper") and name.removesuffix("upper") + "lower" in first):
            columns[name] = first[name]
    return Table(rows, columns)


def with_interval(name: str, curve: Curve, level: float) -> dict[str, Floats]:
    margin = normal_quantile(level) * curve.error
    return {
        name: curve.estimate,
        f"{name}_lower": curve.estimate - margin,
        f"{name}_upper": curve.estimate + margin,
    }


def component_columns(terms: Sequence[Term], curves: Sequence[Curve], level: float) -> dict[str, Floats]:
    """`curves` has one for each term and then their sum. A model without a trend gets a zero one."""
    nothing = np.zeros(len(curves[0].estimate))
    columns = with_interval("trend", Curve(nothing, nothing), level)
    for name, curve in zip([*map(column_name, terms), "fitted"], curves, strict=True):
        columns |= with_interval(name, curve, level)
    return columns


def on_original_scale(
    columns: dict[str, Floats], terms: Sequence[Term], transform: Transform
) -> dict[str, Floats]:
    """Levels are transformed back. The other parts become the factors that lead from the trend to y.

    Under log1p they are factors on 1 + y. Under a power they depend on their order, which is the table's,
    and are given as 1 where the level that they would multiply has reached zero.
    """
    if transform.power is None:
        return columns
    original = {name: transform.inverse(values) for name, values in columns.items()}
    below = columns["trend"]
    for part in [*(column_name(term) for term in terms if term.role != "trend"), "remainder"]:
        for name in filter(columns.__contains__, (part, f"{part}_lower", f"{part}_upper")):
            if transform.power == 0:
                original[name] = np.exp(columns[name])
            else:
                above, base = transform.inverse(below + columns[name]), transform.inverse(below)
                with np.errstate(invalid="ignore"):
                    original[name] = np.divide(
                        above, base, out=np.where(np.isnan(above), np.nan, 1.0), where=base != 0
                    )
        below = below + columns.get(part, 0.0)
    return original


def require_scale(scale: str) -> None:
    if scale not in ("fit", "original"):
        raise InputError(f'`scale` is "fit" or "original", not {scale!r}.')
