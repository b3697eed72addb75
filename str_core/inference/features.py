"""Features of a decomposed series (the paper's section 5.6)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.seasons.cycles import period, turns
from str_core.terms.base import Block
from str_core.terms.surface import SurfaceBlock

if TYPE_CHECKING:
    from str_core.results.fit import Fit

LAGS = 10


def autocorrelations(values: Floats, ticks: Floats, lags: int) -> Floats:
    """At 1 to `lags` steps, from the pairs of rows that really lie so far apart."""
    steps, first = np.unique(np.rint(ticks - ticks.min()), return_index=True)
    centred = values[first] - values.mean()
    variance, found = np.mean(centred**2), np.zeros(lags)
    for lag in range(1, lags + 1):
        later = np.minimum(np.searchsorted(steps, steps + lag), len(steps) - 1)
        paired = steps[later] == steps + lag
        if variance > 0:
            found[lag - 1] = centred[paired] @ centred[later[paired]] / (paired.sum() + lag) / variance
    return found


def features(fit: "Fit") -> pd.Series:
    used = fit.problem.weights > 0
    scale, rows = fit.problem.scale, fit.sample.rows.take(used)
    remainder, trend = fit.remainder.to_numpy()[used] / scale, fit.trend.to_numpy()[used] / scale

    def strength(component: Floats) -> float:
        # The floor keeps the rounding noise of an exact fit from passing for structure.
        return max(0.0, 1 - (remainder.var() + 1e-18) / ((component + remainder).var() + 1e-18))

    span = np.ptp(rows.time) or 1.0
    shape = np.polynomial.legendre.legvander(2 * (rows.time - rows.time.min()) / span - 1, 2)
    _, linearity, curvature = (
        np.linalg.lstsq(shape, trend - trend.mean())[0] * scale / (np.std(fit.observed[used]) or 1)
    )
    found = {"trend_strength": strength(trend), "trend_linearity": linearity, "trend_curvature": curvature}
    for block in fit.problem.design.blocks:
        label = block.term.label
        if block.term.role == "seasonal":
            values = fit.seasonal[label].to_numpy()[used]
            positions, slot = np.unique(np.round(_positions(block, fit)[used], 6), return_inverse=True)
            if len(positions) > 400:
                edges = np.linspace(positions[0], positions[-1], 366)
                positions, slot = np.unique(
                    edges[np.searchsorted(edges, positions[slot] + 1e-9) - 1], return_inverse=True
                )
            profile = np.bincount(slot, values) / np.bincount(slot)
            found[f"seasonal_strength_{label}"] = strength(values / scale)
            found[f"seasonal_peak_{label}"] = positions[profile.argmax()]
            found[f"seasonal_trough_{label}"] = positions[profile.argmin()]
            found[f"seasonal_amplitude_{label}"] = np.ptp(profile)
        elif block.term.role == "effect":
            found[f"effect_strength_{label}"] = strength(fit.effects[label].to_numpy()[used] / scale)
    correlations = autocorrelations(remainder, rows.ticks, LAGS)
    standard = (remainder - remainder.mean()) / (remainder.std() or 1.0)
    found |= {
        "remainder_sd": remainder.std() * scale,
        "remainder_acf1": correlations[0],
        "remainder_acf10": correlations @ correlations,
        "remainder_skewness": np.mean(standard**3),
        "remainder_kurtosis": np.mean(standard**4),
    }
    return pd.Series(found, dtype=float, name="features")


def _positions(block: Block, fit: "Fit") -> Floats:
    rows, cycle = fit.sample.rows, block.term.whole_cycle
    if isinstance(block, SurfaceBlock) and block.season is not None:
        return block.season.positions(rows)
    assert isinstance(cycle, float | str)
    return turns(cycle, rows) * period(cycle, rows.clock)
