"""STL and TBATS as decompositions."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core import InputError
from str_core.base.arrays import Floats

SEASONAL_WINDOW = 13


class Parts(NamedTuple):
    trend: Floats
    seasonals: Floats
    """A column for each period."""


def stl_parts(y: Floats, periods: Sequence[int], robust: bool = False) -> Parts:
    """statsmodels' MSTL, set up so that its errors match those of R's `mstl`, which the paper used.

    statsmodels' own default smooths each season with a local line instead of a constant. With only three
    turns of a cycle, that is much less accurate.
    """
    from statsmodels.tsa.seasonal import MSTL

    if not periods:
        raise InputError("STL needs a seasonal component.")
    passes = {"robust": True, "inner_iter": 1, "outer_iter": 15} if robust else {"inner_iter": 2}
    settings = {"windows": [SEASONAL_WINDOW] * len(periods), "stl_kwargs": {"seasonal_deg": 0} | passes}
    result = MSTL(filled(y, min(periods)), periods=periods, **settings).fit()
    return Parts(result.trend, result.seasonal.reshape(len(y), -1))


def tbats_parts(y: Floats, periods: Sequence[int], arma: bool = True) -> Parts:
    return parts_from_states(tbats_model(y, periods, arma), periods)[0]


def tbats_model(y: Floats, periods: Sequence[int], arma: bool) -> Any:
    """The package's own choice of trend, harmonics and ARMA errors. A Box-Cox fit would not be additive."""
    from tbats import TBATS

    estimator = TBATS(
        seasonal_periods=periods, use_box_cox=False, use_arma_errors=arma, show_warnings=False, n_jobs=1
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Candidates that it tries and rejects overflow.
        return estimator.fit(filled(y, min(periods, default=1)))


def parts_from_states(model: Any, periods: Sequence[int]) -> tuple[Parts, Floats]:
    """The components and the ARMA errors' prediction, which add up to the model's one-step fit.

    The package keeps only the last state, so this replays x ← F x + g e. The fit is w · x, and the state is
    level, slope (if any), each period's harmonics, and then the ARMA terms.
    """
    if not model.is_fitted:
        raise RuntimeError(f"TBATS found no usable model. {' '.join(model.warnings)}")
    matrices, chosen = model.matrix, model.params.components
    transition, gain, state = matrices.make_F_matrix(), matrices.make_g_vector(), model.params.x0
    states = np.empty((len(model.y), len(state)))
    for row, error in enumerate(model.resid):
        states[row] = state
        state = transition @ state + gain * error
    # It drops all the periods when a model without seasons has the better AIC.
    harmonics = dict(zip(chosen.seasonal_periods, chosen.seasonal_harmonics, strict=True))
    widths = [1 + chosen.use_trend, *(2 * harmonics.get(period, 0) for period in periods)]
    blocks = np.split(states * matrices.make_w_vector(), np.cumsum(widths), axis=1)
    trend, *seasonals, errors = (block.sum(axis=1) for block in blocks)
    return Parts(trend, np.column_stack(seasonals)), errors


def filled(y: Floats, period: int) -> Floats:
    """Neither method takes missing values. Interpolating within each season keeps the shortest cycle."""
    seasons = pd.Series(y).groupby(np.arange(len(y)) % period)
    return seasons.transform(lambda values: values.interpolate(limit_direction="both")).to_numpy()
