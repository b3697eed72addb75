"""The curves of a quantile fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from str_core.base.errors import InputError
from str_core.estimators.convex import Convex
from str_core.inference.posterior import Quantity

if TYPE_CHECKING:
    from str_core.results.fit import Fit


def quantile_curves(fit: "Fit", new: Any) -> pd.DataFrame:
    loss, estimate = fit.model.loss, fit.estimate
    if not isinstance(loss, Convex) or not loss.quantiles:
        raise InputError(f"The loss {loss!r} fits no quantile. Use one like Quantile([0.1, 0.5, 0.9]).")
    sample = fit.sample if new is None else fit.sample.later(new)
    reading = fit.read(sample)
    curves = np.tile(reading.total()[:, None], len(loss.quantiles))
    if estimate.bands is not None:
        gaps = Quantity.total(reading.parts).matrix @ (estimate.bands - estimate.coefficients[:, None])
        # The program orders the curves at the observed rows. Elsewhere each is held at its inner neighbour.
        middle = loss.quantiles.index(loss.central_quantile)
        gaps[:, middle:] = np.maximum.accumulate(gaps[:, middle:], axis=1)
        gaps[:, middle::-1] = np.minimum.accumulate(gaps[:, middle::-1], axis=1)
        curves += gaps * fit.problem.scale
    columns = pd.Index(loss.quantiles, name="quantile")
    return pd.DataFrame(fit.transform.inverse(curves), sample.index, columns)
