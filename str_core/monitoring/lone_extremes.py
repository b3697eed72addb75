"""Refitting a short series without its one extreme value.

Such a value can distort every λ of a fit that is not robust, until the fit follows it and no test finds it.
"""

from dataclasses import replace

import numpy as np

from str_core.base.errors import InputError, collected_warnings
from str_core.data.rows import as_when
from str_core.inference.state import FittedState
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import FittedModel

FEWEST_ROWS, MOST_ROWS = 6, 200
# The value must be this many times further from its neighbours than any other row is.
LONE_FACTOR = 2


def without_lone_extreme(fitted: FittedModel) -> FittedState:
    """Return the fit's own state, or if there is an extreme value, that of a new search without it."""
    model, state = fitted.model, fitted.state
    used = np.flatnonzero(state.problem.weights > 0)
    if model.loss.is_robust or not FEWEST_ROWS <= len(used) <= MOST_ROWS:
        return state
    used = used[np.argsort(state.sample.rows.time[used], kind="stable")]
    values = state.sample.values[used]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, mode="reflect"), 5)
    distances = np.abs(values - np.median(windows, axis=1))
    if distances.max() <= LONE_FACTOR * np.sort(distances)[-2]:
        return state
    stamp = state.sample.rows.stamps[used[distances.argmax()]]
    when = as_when(stamp, "A row's time")
    opened = replace(
        model,
        terms=[term.with_open_lambdas() for term in model.terms],
        remainder=None if model.remainder and model.remainder.merges_repeats else model.remainder,
        growth=None,
        calibrated=False,
        exclude=(*model.exclude, (when, when)),
    )
    try:
        with collected_warnings():
            return replace(fit_sample(opened, state.sample).state, bounds=state.bounds)
    except InputError:
        return state
