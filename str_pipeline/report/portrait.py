"""What a page says of the fit. It is plain data of a bounded size, so it can stand in for the fit."""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from str_core import Fit, SmoothCovariate
from str_core.inference.episodes import measured_episodes
from str_core.inference.tables import column_name
from str_pipeline.report.axis import Axis
from str_pipeline.report.encoding import Plain, listed, number
from str_pipeline.report.shapes import Season, shapes

Scale = Literal["fit", "original"]

USUAL_LEVEL: float = 95
OUTLINE_BUCKETS = 150
MOST_SHOCKS = 100


def portrait_of(
    fit: Fit,
    level: float = USUAL_LEVEL,
    scale: Scale = "fit",
    *,
    with_outline: bool = False,
    reworded: Callable[[str], str] = str,
) -> Plain:
    """Describe a fit for its page.

    Parameters
    ----------
    fit
        The fit.
    level
        The percentage that the bands of curves cover.
    scale
        That of the components, as in `Fit.to_frame`.
    with_outline
        Add an outline of the whole history, for a page that lacks some of the rows.
    reworded
        It is applied to the texts that give advice.
    """
    state = fit.state
    transform = state.reported_transform
    are_factors = scale == "original" and transform.power is not None
    parts = state.components.means
    if are_factors:
        table = fit.to_frame(scale="original")
        parts = [table[column_name(term)].to_numpy() for term in state.terms]
    seasons = [
        Season(term.label, term.whole_cycle, values)
        for term, values in zip(state.terms, parts, strict=True)
        if term.whole_cycle is not None
    ]
    return {
        "timezone": state.sample.rows.clock.timezone,
        "transform": "" if transform.power is None else transform.name,
        "areFactors": are_factors,
        "shapes": list(shapes(seasons, state.sample.rows, are_factors=are_factors)),
        "curves": list(_curves(fit, level)),
        "shocks": _shocks(fit),
        "diagnostics": _diagnostics(fit, reworded),
        "summary": reworded(fit.summary()),
        "outline": _outline(fit) if with_outline else None,
    }


def _curves(fit: Fit, level: float) -> Iterator[Plain]:
    for term in fit.terms:
        if isinstance(term, SmoothCovariate):
            curve = fit.curve(term.label, level=level)
            columns = {name: listed(curve[name].to_numpy(), 6) for name in ("estimate", "lower", "upper")}
            yield {"term": term.label, "level": level, "x": listed(curve.index.to_numpy(), 10)} | columns


def _shocks(fit: Fit) -> list[Plain]:
    """The newest come first."""
    state = fit.state
    found, sizes = measured_episodes(state, USUAL_LEVEL)
    if not found:
        return []
    times, order = Axis(state.sample.rows.clock.timezone).times(state.sample.index)
    x = times["x"][np.argsort(order)]
    return [
        {"kind": one.kind, "from": x[one.rows[0]], "to": x[one.rows[-1]], "size": listed(size, 12)}
        for one, size in zip(found, sizes.T, strict=True)
    ][: -MOST_SHOCKS - 1 : -1]


def _diagnostics(fit: Fit, reworded: Callable[[str], str]) -> list[Plain]:
    return [
        {"test": check.name, "p": number(check.p_value), "size": number(check.size)}
        | {"flagged": check.is_flagged, "remedy": reworded(check.remedy) * check.is_flagged}
        for check in fit.diagnosis.checks
    ]


def _outline(fit: Fit) -> Plain:
    """The highs and lows of the values, and the level, in the data's units."""
    state = fit.state
    times, order = Axis(state.sample.rows.clock.timezone).times(state.sample.index)
    y, level = state.sample.values[order], state.reported_transform.inverse(fit.level.to_numpy())[order]
    known = np.flatnonzero(np.isfinite(y))
    rows = known[_extreme_rows(y[known], OUTLINE_BUCKETS)]
    return {"x": listed(times["x"][rows], 17), "y": listed(y[rows], 15), "level": listed(level[rows], 10)}


def _extreme_rows(values: np.ndarray, buckets: int) -> np.ndarray:
    """The rows of the least and the greatest value in each of at most `buckets` runs. None may be NaN."""
    width = -(-len(values) // buckets)
    runs = np.append(values, np.full(-len(values) % width, values[-1])).reshape(-1, width)
    first = np.arange(0, runs.size, width)
    return np.union1d(first + runs.argmin(axis=1), first + runs.argmax(axis=1))
