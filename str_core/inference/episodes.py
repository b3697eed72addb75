"""A fit's shocks as people would name them. The shapes of one course are one episode."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.inference.posterior import Quantity
from str_core.inference.state import FittedState
from str_core.inference.tables import normal_quantile
from str_core.robust.outlyingness import quantile_scale
from str_core.terms.shocks import SAME_TIME, columns_at

# An episode fades if less than this share of its peak lasts. It is a step if its first row has this share.
LASTING_SHARE, SUDDEN_SHARE = 0.5, 0.75


class Episode(NamedTuple):
    kind: str
    rows: Ints
    """The fitted rows from its start to its end, in order of time."""
    peak: int
    """The row at which its size is measured."""
    shapes: slice = slice(0)
    """Its part of the problem's `shocks`. A spike or a halt has none."""


def episodes(state: FittedState) -> list[Episode]:
    """In order of time."""
    problem = state.problem
    used = np.flatnonzero(problem.weights > 0)
    used = used[np.argsort(problem.rows.ticks[used], kind="stable")]
    found = [*_set_aside(state, used), *_of_the_level(state, used)]
    return sorted(found, key=lambda episode: problem.rows.ticks[episode.rows[0]])


def effect_of(state: FittedState, episode: Episode, ticks: Floats) -> Floats:
    """What an episode adds to the trend at these times, on the scale of the regression."""
    return columns_at(state.problem.shocks[episode.shapes], ticks) @ state.shock_sizes[episode.shapes]


def _set_aside(state: FittedState, used: Ints) -> Iterator[Episode]:
    if not len(aside := np.flatnonzero(state.estimate.weights[used] == 0)):
        return
    reading, held = state.at_fitted_rows, state.held_values(state.problem.rows)
    sizes = np.abs(reading.y - reading.total())
    if state.rate_noise is not None:
        sizes = sizes * np.sqrt(state.problem.weights)
    is_new = (np.diff(aside) > 1) | np.diff(np.isnan(held[used[aside]]))
    for rows in np.split(used[aside], np.flatnonzero(is_new) + 1):
        if np.isnan(held[rows[0]]):
            yield Episode("spike", rows, int(rows[sizes[rows].argmax()]))
        else:
            # Far into a halt, the level that the series would have had is only an extrapolation.
            yield Episode("halt", rows, int(rows[-1 if rows[0] == used[0] else 0]))


def _of_the_level(state: FittedState, used: Ints) -> Iterator[Episode]:
    shocks, sizes, ticks = state.problem.shocks, state.shock_sizes, state.problem.rows.ticks[used]
    if not shocks:
        return
    reading = state.at_fitted_rows.smoothed
    errors = (reading.y - reading.total())[used]
    if state.rate_noise is not None:
        # A rate's shocks show in its busy rows, so it is their noise that counts.
        weights = state.problem.weights[used]
        errors = errors * np.sqrt(weights / np.average(weights, weights=weights))
    noise = max(quantile_scale(errors), 1e-3 * np.abs(sizes).max())
    first, end = 0, -math.inf
    for place, (shock, size) in enumerate(zip(shocks, sizes, strict=True)):
        # A fade is over once it is lost in the noise.
        lifetimes = math.log(max(abs(size) / noise, math.e)) if shock.kind == "fade" else 1.0
        end = max(end, shock.start + max(lifetimes * shock.length - 1, 0))
        if place + 1 < len(shocks):
            # A sudden move is a shock of its own, unless it comes right after the last one.
            after = shocks[place + 1]
            if after.start <= (end if after.kind == "slide" else min(end, shock.start + 1)) + 1:
                continue
        begin = min(int(np.searchsorted(ticks, shocks[first].start - SAME_TIME)), len(used) - 1)
        rows = used[begin : max(int(np.searchsorted(ticks, end + SAME_TIME)), begin + 1)]
        yield _named(state, Episode("", rows, 0, slice(first, place + 1)), noise)
        first, end = place + 1, -math.inf


def _named(state: FittedState, episode: Episode, noise: float) -> Episode:
    """The episode from the row at which it rises out of the noise, with its kind and its peak."""
    effect = np.abs(effect_of(state, episode, state.problem.rows.ticks[episode.rows]))
    first = int(np.argmax(effect >= min(noise, effect.max() / 4)))
    episode, effect = episode._replace(rows=episode.rows[first:]), effect[first:]
    if effect[-1] < LASTING_SHARE * effect.max():
        return episode._replace(kind="fade", peak=int(episode.rows[effect.argmax()]))
    kind = "step" if effect[0] >= SUDDEN_SHARE * effect[-1] else "slide"
    return episode._replace(kind=kind, peak=int(episode.rows[-1]))


def shocks_table(state: FittedState, level: float = 95) -> pd.DataFrame:
    """The table of `Fit.shocks`."""
    (found, sizes), index = measured_episodes(state, level), state.sample.index
    times = {name: index[[one.rows[place] for one in found]] for name, place in (("start", 0), ("end", -1))}
    kinds = pd.Index([episode.kind for episode in found], dtype="str")
    return pd.DataFrame(
        times | {"kind": kinds} | dict(zip(("size", "size_lower", "size_upper"), sizes, strict=True))
    )


def measured_episodes(state: FittedState, level: float) -> tuple[list[Episode], Floats]:
    found = episodes(state)
    return found, _sizes(state, found, normal_quantile(level)) if found else np.zeros((3, 0))


def _sizes(state: FittedState, found: list[Episode], quantile: float) -> Floats:
    """(3, episodes): each size, and its bounds. It is a value less what that would have been without it."""
    posterior, reading, problem = state.posterior, state.at_fitted_rows.smoothed, state.problem
    peaks, is_level = np.array([one.peak for one in found]), np.array([one.shapes.stop > 0 for one in found])
    level = reading.sum_of(lambda term: term.role != "seasonal")
    is_halt = [one.kind == "halt" for one in found]
    actual, without = reading.y[peaks], np.where(is_halt, level[peaks], reading.total()[peaks])
    errors = np.zeros(len(found))
    if not is_level.all():
        [of_fit] = posterior.standard_errors([Quantity.of(problem.matrix[peaks])])
        weights = (
            problem.weights[peaks] if state.dispersion is None else 1 / (np.exp(-without) + state.dispersion)
        )
        errors = np.hypot(of_fit, state.sigma / np.sqrt(weights))
    for place in np.flatnonzero(is_level):
        episode, gradient = found[place], np.zeros(state.shock_columns.stop)
        shapes = columns_at(problem.shocks, problem.rows.ticks[peaks[[place]]])[0]
        gradient[state.shock_columns][episode.shapes] = shapes[episode.shapes]
        effects, errors[place] = shapes * state.shock_sizes, posterior.error_of(gradient)
        actual[place] = level[episode.peak] - effects[episode.shapes.stop :].sum()
        without[place] = actual[place] - effects[episode.shapes].sum()
    moved = without + quantile * errors * np.array([[0], [1], [-1]])
    if not state.transform.is_internal:
        return actual - moved
    inverse = state.transform.inverse
    return np.where(is_level, inverse(actual), state.sample.values[peaks]) - inverse(moved)
