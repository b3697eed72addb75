"""Making controls usable: those that can say nothing are left out, and gaps in the others are filled."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError, collected_warnings, warn
from str_core.base.memory import Memo
from str_core.counterfactuals.experiment import FEWEST_ROWS_BEFORE, Experiment, spelled
from str_core.inference.episodes import episodes
from str_core.modelling.automatic import AutoModel
from str_core.regression.problem import quoted
from str_core.robust.outlyingness import quantile_scale

LEAST_KNOWN_SHARE = 0.5
MOST_NAMED = 5
# In standard deviations of a control's changes, and of the series' remainder.
GLITCH_IN_SDS, SHARED_IN_SDS = 6.0, 2.5


def with_whole_controls(experiment: Experiment, model: AutoModel) -> tuple[Experiment, dict[str, Floats]]:
    """Fill gaps by fitting `model` to the control. Also return the fills' standard errors in the window."""
    frame, kept = experiment.frame.copy(), _informative(experiment)
    errors, filled, glitches = {}, [], _Glitches(experiment, model)
    for name in kept:
        frame[name] = given = frame[name].mask(glitches.of(name)).to_numpy()
        if not (is_gap := np.isnan(given) & experiment.usable).any():
            continue
        filled.append(name)
        values, errors[name] = given.copy(), np.zeros(len(given))
        # The history is filled from itself alone, so that nothing from the window reaches the fit.
        for part in (experiment.history, experiment.window):
            if is_gap[part].any():
                gaps = part[np.isnan(given[part])]
                estimates, spreads = _fitted(frame[name].iloc[: part[-1] + 1], model)
                values[gaps], errors[name][gaps] = estimates[gaps], spreads[gaps]
        frame[name] = values
    if filled:
        warn(f"Gaps in {the_controls(filled)} are filled from each one's own trend and seasons.")
    in_window = {name: error[experiment.first :] for name, error in errors.items()}
    return replace(experiment, frame=frame, controls=kept), in_window


class _Glitches:
    """Finds the spikes of a control that the series does not share. They would pass for effects."""

    def __init__(self, experiment: Experiment, model: AutoModel) -> None:
        self._experiment, self._model, self._fits = experiment, model, Memo()

    def of(self, name: str) -> Bools:
        experiment, found = self._experiment, np.zeros(len(self._experiment.frame), dtype=bool)
        for part in (experiment.history, experiment.window):
            control = experiment.frame[name].iloc[: part[-1] + 1]
            if not _stands_out(control)[part].any():
                continue
            with collected_warnings(), suppress(InputError):
                spikes = (one.rows for one in episodes(self._model.fit(control).state) if one.kind == "spike")
                for rows in (rows[rows >= part[0]] for rows in spikes):
                    if len(rows) and not self._is_unusual(len(control))[rows].any():
                        found[rows] = experiment.usable[rows]
        if found.any():
            warn(
                f"The control {name!r} has a spike at {spelled(experiment.rows, int(found.argmax()))} that "
                "the series does not share. Such rows count as gaps."
            )
        return found

    def _is_unusual(self, count: int) -> Bools:
        """For the series' first so many rows."""

        def find() -> Bools:
            series = self._experiment.frame[self._experiment.value].where(self._experiment.usable)
            reading = self._model.fit(series.iloc[:count]).state.components
            errors = np.abs(reading.y - reading.total())
            return errors > SHARED_IN_SDS * quantile_scale(errors[~np.isnan(errors)])

        return self._fits.get(count, find)


def _stands_out(control: pd.Series) -> Bools:
    """A quick test, which spares most controls a fit."""
    heights = (control - control.rolling(5, min_periods=1, center=True).median()).abs()
    return (heights > GLITCH_IN_SDS * quantile_scale(control.diff().fillna(0).to_numpy())).to_numpy()


def _fitted(control: pd.Series, model: AutoModel) -> tuple[Floats, Floats]:
    with collected_warnings():
        state = model.fit(control).state
    reading = state.components
    return reading.total(), np.hypot(reading.errors[-1], np.nanstd(reading.y - reading.total()))


def _informative(experiment: Experiment) -> tuple[str, ...]:
    first, usable = experiment.first, experiment.usable
    kept: dict[bytes, str] = {}
    dropped: dict[str, list[str]] = {}
    for name in experiment.controls:
        values = experiment.frame[name].to_numpy()
        before, during = values[:first][usable[:first]], values[first:][usable[first:]]
        if np.isfinite(before).sum() < max(LEAST_KNOWN_SHARE * len(before), FEWEST_ROWS_BEFORE):
            reason = "too few values before the intervention"
        elif np.isfinite(during).mean() < LEAST_KNOWN_SHARE:
            reason = "too few values in the window"
        elif np.nanmax(before) - np.nanmin(before) <= 1e-12 * np.nanmax(np.abs(before)):
            reason = "no change before the intervention"
        elif np.array_equal(values, experiment.frame[experiment.value], equal_nan=True):
            reason = "the same values as the series"
        elif kept.setdefault(values.tobytes(), name) != name:
            reason = "the same values as another"
        else:
            continue
        dropped.setdefault(reason, []).append(name)
    for reason, names in dropped.items():
        warn(f"The fit leaves out {the_controls(names)}, for having {reason}.")
    return tuple(kept.values())


def the_controls(names: list[str]) -> str:
    if len(names) > MOST_NAMED:
        return f"{len(names)} controls, such as {quoted(names[:2])}"
    return f"the control{'s' * (len(names) > 1)} {quoted(names)}"
