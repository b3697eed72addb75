"""The curves of a quantile fit."""

from typing import Any

import numpy as np
import pandas as pd

from str_core.base.errors import InputError
from str_core.estimators.base import Loss
from str_core.inference.state import FittedState


def quantile_curves(state: FittedState, loss: Loss, new: Any) -> pd.DataFrame:
    estimate = state.estimate
    if not loss.quantiles:
        raise InputError(
            f"The loss {loss!r} fits no quantile. Fit a new Model of the same terms, with a loss like "
            "Quantile([0.1, 0.5, 0.9])."
        )
    sample = state.sample if new is None else state.sample.later(new)
    reading = state.read(sample)
    curves = np.tile(reading.total()[:, None], len(loss.quantiles))
    if estimate.bands is not None:
        gaps = state.posterior.total(reading.parts).matrix @ (estimate.bands - estimate.coefficients[:, None])
        # The program orders the curves at the observed rows. Elsewhere each is held at its inner neighbour.
        middle = loss.quantiles.index(loss.central_quantile)
        gaps[:, middle:] = np.maximum.accumulate(gaps[:, middle:], axis=1)
        gaps[:, middle::-1] = np.minimum.accumulate(gaps[:, middle::-1], axis=1)
        curves += gaps * state.problem.scale
    columns = pd.Index(loss.quantiles, name="quantile")
    return pd.DataFrame(state.transform.inverse(curves), sample.index, columns)
