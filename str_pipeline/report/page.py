"""The page of a fit that is at hand."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from str_core import Fit, InputError
from str_core.data.tables import Table
from str_core.inference.tables import Levels, normal_quantile, require_scale
from str_pipeline.report.contents import MOST_ROWS, Contents
from str_pipeline.report.events import plain_event, require_columns
from str_pipeline.report.portrait import USUAL_LEVEL, Scale, portrait_of


def series_page(
    unique_id: str,
    fit: Fit,
    scores: pd.DataFrame | None,
    events: pd.DataFrame | None,
    forecast: pd.DataFrame | None = None,
    *,
    components: pd.DataFrame | None = None,
    level: Levels = USUAL_LEVEL,
    scale: Scale = "fit",
    reworded: Callable[[str], str] = str,
) -> bytes:
    """One series' page, to be stored as it is and later given to `write_report`.

    Parameters
    ----------
    unique_id
        The series' name, for error messages.
    fit
        Its fit.
    scores, events
        The tables of `fit.score()` and `fit.anomalies()`. They may cover rows that the fit has not seen.
        With None for both, the page says that the series was not checked for anomalies.
    forecast
        The table of `fit.forecast()`.
    components
        `fit.to_frame(level, scale)`, which saves time if the caller has it already.
    level
        The percentage that bands cover, or a list. Pass the one that `forecast` was made with.
    scale
        That of the components, as in `fit.to_frame`. The first chart is always in the data's units.
    reworded
        It is applied to the fit's advice, for readers who know the options by other names.
    """
    levels = list(level) if isinstance(level, Iterable) else [level]
    require_scale(scale)
    for one in levels or [np.nan]:
        normal_quantile(one)
    if scores is not None and not (len(scores) and {"y", "expected"} <= set(scores.columns.tolist())):
        raise InputError(f"The scores of {unique_id!r} are not a table of fit.score(). Pass that, or None.")
    if components is None:
        components = fit.to_frame(levels if len(levels) > 1 else levels[0], scale)
    parts = _table_of(components)
    if not {"y", "fitted", "remainder"} <= parts.columns.keys():
        raise InputError(f"The components of {unique_id!r} are not a table of fit.to_frame(). Pass it whole.")
    history = _fitted_in_units(fit, parts, scale) if scores is None else _table_of(scores)
    widest = float(max(levels))
    contents = Contents(
        portrait_of(fit, widest, scale, with_outline=len(history.rows) > MOST_ROWS, reworded=reworded),
        history,
        parts,
        levels={"components": widest},
        warnings=list(map(reworded, fit.warnings)),
        are_parts_as_in_forecast=scale == "original" or fit.state.reported_transform.power is None,
    )
    if events is not None:
        require_columns(events, ("start", "end"), "events")
        contents.events = list(map(plain_event, events.to_dict("records"))) if len(events) else []
    if forecast is not None and len(forecast):
        contents.forecast = _table_of(forecast)
        contents.levels["forecast"] = widest
    return contents.page()


def _table_of(frame: pd.DataFrame) -> Table:
    """The frame's columns of numbers."""
    try:
        cells = frame.to_numpy(float)
    except (ValueError, TypeError):
        frame = frame.select_dtypes(["number", "bool"])
        cells = frame.to_numpy(float, na_value=np.nan)
    return Table(frame.index, dict(zip(map(str, frame.columns.tolist()), cells.T, strict=True)))


def _fitted_in_units(fit: Fit, components: Table, scale: Scale) -> Table:
    """The forecast shares this chart, and is never on the scale of a transform."""
    transform, sample = fit.state.reported_transform, fit.state.sample
    y, fitted = components.columns["y"], components.columns["fitted"]
    if scale == "fit":
        is_own = transform.power is not None and components.rows.equals(sample.index)
        y, fitted = sample.values if is_own else transform.inverse(y), transform.inverse(fitted)
    return Table(components.rows, {"y": y, "fitted": fitted})
