"""The backtest of series with totals: at each origin all are fitted, and their forecasts reconciled."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools
from str_core.base.errors import InputError, collected_warnings
from str_core.dimensions.hierarchy import Key, Totals
from str_core.dimensions.panel import Panel
from str_core.evaluation.origins import Split, splits
from str_core.evaluation.result import Backtest
from str_core.evaluation.rolling import FORECAST_COLUMNS, STATUS_COLUMNS, Scheme
from str_core.modelling.automatic import AutoModel
from str_core.modelling.preparation import included_weights
from str_core.results.many import fit_many


def with_totals(
    scheme: Scheme, data: pd.DataFrame, keys: list[Hashable], totals: Totals, time: Hashable, value: Hashable
) -> dict[Key, Backtest | str]:
    """Totals are summed anew at each origin, so it does not know which parts will end or turn up late."""
    panel = Panel(data, keys, totals, time, value, scheme.model)
    observed, times = _observed(panel), panel.sums.times
    usable = included_weights(AutoModel(exclude=scheme.model.exclude), panel.grid) != 0
    forecasts = defaultdict(list)
    status: dict[Key, list[tuple[Any, ...]]] = defaultdict(list)
    for split in splits(panel.grid.rows, usable, scheme.horizon, scheme.origins, scheme.step):
        try:
            found = _at_origin(scheme, panel, totals, split, usable, observed)
        except InputError as refusal:
            found = dict.fromkeys(observed, str(refusal))
        for key, outcome in found.items():
            if isinstance(outcome, str):
                status[key].append((times[split.origin], 0, 0, outcome, None))
            else:
                forecasts[key].append(outcome[0])
                status[key].append((times[split.origin], outcome[1], 0, None, outcome[2]))

    def joined(key: Key) -> Backtest | str:
        if not forecasts[key]:
            return status[key][-1][3] if status[key] else "It has no rows on both sides of any origin."
        values = observed[key]
        return Backtest(
            pd.concat(forecasts[key], ignore_index=True),
            pd.DataFrame(status[key], columns=STATUS_COLUMNS),
            pd.DataFrame({"ds": times[values.index], "y": values.to_numpy()}),
            scheme.level,
        )

    return {key: joined(key) for key in observed}


def _observed(panel: Panel) -> dict[Key, pd.Series]:
    """The values of each series that can be scored, by their places among the times."""
    values = panel.measures
    if panel.model.weights:
        values = np.where(panel.frame[panel.model.weights] == 0, np.nan, values)
    found = {
        key: pd.Series(panel.observed(total), np.arange(len(panel.sums.times))[panel.sums.span(total)])
        for total, key in enumerate(panel.hierarchy.totals)
    }
    for key, rows in zip(panel.hierarchy.parts, panel.rows_of, strict=True):
        found[key] = pd.Series(values[rows], panel.places[rows])
    return {key: series.dropna() for key, series in found.items()}


def _at_origin(
    scheme: Scheme, panel: Panel, totals: Totals, split: Split, usable: Bools, observed: dict[Key, pd.Series]
) -> dict[Key, tuple[pd.DataFrame, int, str | None] | str]:
    """For each series, its scored rows, how many it saw and its warnings. Or why it failed."""
    frame, keys, times = panel.frame, list(panel.hierarchy.keys), panel.sums.times[split.ahead]
    if not usable[split.ahead].any():
        raise InputError("Nothing was observed within the horizon. Move the origin, or raise `horizon`.")
    fits = fit_many(scheme.model, frame[panel.places <= split.origin], keys, panel.time, panel.value, totals)
    # A series' rows at one time share a forecast.
    is_repeat = pd.MultiIndex.from_arrays([panel.part_of_row, panel.places]).duplicated()
    future = frame[np.isin(panel.places, split.ahead) & ~is_repeat].drop(columns=[panel.value])
    with collected_warnings():
        tables = fits.forecasts_at(
            times, future if scheme.model.columns else None, scheme.level, scheme.damping
        )
    found: dict[Key, tuple[pd.DataFrame, int, str | None] | str] = {}
    for key, values in observed.items():
        y = values[values.index.isin(split.ahead[usable[split.ahead]])]
        if key not in fits.reasons or y.empty:
            continue
        if key not in tables:
            found[key] = fits.reasons[key] or "It has no forecast, since it seemed to have ended."
            continue
        fit = fits[key]
        rows = split.ahead.searchsorted(y.index)
        columns = {"origin": panel.sums.times[split.origin], "ds": times[rows], "horizon": split.steps[rows]}
        columns |= {"y": y.to_numpy()} | {name: tables[key].columns[name][rows] for name in FORECAST_COLUMNS}
        columns |= scheme.baseline(fit, fit.problem.weights > 0, times[rows])
        found[key] = pd.DataFrame(columns), fit.nobs, "\n".join(fit.warnings) or None
    return found
