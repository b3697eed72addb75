"""Features of a decomposed series (the paper's section 5.6)."""

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.inference.state import FittedState
from str_core.seasons.cycles import period, turns
from str_core.terms.base import Block

LAGS = 10
# A pattern with more positions than this is averaged in bins, so that a year of hours peaks on a day.
MOST_POSITIONS, POSITION_BINS = 400, 365


def autocorrelations(values: Floats, ticks: Floats, lags: int) -> Floats:
    """The autocorrelations at 1 to `lags` steps. Rows are paired by their times, so gaps do no harm."""
    steps, first = np.unique(np.rint(ticks - ticks.min()), return_index=True)
    centred = values[first] - values.mean()
    variance, found = np.mean(centred**2), np.zeros(lags)
    for lag in range(1, lags + 1):
        later = np.minimum(np.searchsorted(steps, steps + lag), len(steps) - 1)
        paired = steps[later] == steps + lag
        if variance > 0:
            found[lag - 1] = centred[paired] @ centred[later[paired]] / (paired.sum() + lag) / variance
    return found


def features(state: FittedState) -> pd.Series:
    used = state.problem.weights > 0
    scale, rows = state.problem.scale, state.sample.rows.take(used)
    reading = state.components
    remainder, trend = (reading.y - reading.total())[used] / scale, reading.total("trend")[used] / scale

    def strength(component: Floats) -> float:
        # The floor keeps the rounding noise of an exact fit from passing for structure.
        return max(0.0, 1 - (remainder.var() + 1e-18) / ((component + remainder).var() + 1e-18))

    span = np.ptp(rows.time) or 1.0
    shape = np.polynomial.legendre.legvander(2 * (rows.time - rows.time.min()) / span - 1, 2)
    _, linearity, curvature = (
        np.linalg.lstsq(shape, trend - trend.mean())[0] * scale / (np.std(reading.y[used]) or 1)
    )
    found = {"trend_strength": strength(trend), "trend_linearity": linearity, "trend_curvature": curvature}
    for block, component in zip(state.problem.design.blocks, reading.means, strict=True):
        label = block.term.label
        if block.term.role == "seasonal":
            values = component[used]
            positions, slot = np.unique(np.round(_positions(block, state)[used], 6), return_inverse=True)
            if len(positions) > MOST_POSITIONS:
                edges = np.linspace(positions[0], positions[-1], POSITION_BINS + 1)
                positions, slot = np.unique(
                    edges[np.searchsorted(edges, positions[slot] + 1e-9) - 1], return_inverse=True
                )
            profile = np.bincount(slot, values) / np.bincount(slot)
            found[f"seasonal_strength_{label}"] = strength(values / scale)
            found[f"seasonal_peak_{label}"] = positions[profile.argmax()]
            found[f"seasonal_trough_{label}"] = positions[profile.argmin()]
            found[f"seasonal_amplitude_{label}"] = np.ptp(profile)
        elif block.term.role == "effect":
            found[f"effect_strength_{label}"] = strength(component[used] / scale)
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


def _positions(block: Block, state: FittedState) -> Floats:
    rows, cycle = state.sample.rows, block.term.whole_cycle
    if block.season is not None:
        return block.season.positions(rows)
    assert isinstance(cycle, float | str)
    return turns(cycle, rows) * period(cycle, rows.clock)
