"""What monitoring reads from a fitted model: the scale of the errors, and the pattern at any rows."""

from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.data.tables import as_pandas
from str_core.data.transforms import Transform
from str_core.inference.state import FittedState
from str_core.robust.spread import Driver
from str_core.seasons.cycles import CustomCycle, WorkingDays, turns

# A value outside the transform's domain, like 0 under the logarithm, is scored as this share of the smallest
# fitted value.
OUT_OF_DOMAIN_SHARE = 1e-3
# Counts are scored on this scale. It takes 0, and gives Poisson noise the same spread at any level.
SQUARE_ROOT = Transform(0.5)


class Scale(NamedTuple):
    """The scale on which errors are taken."""

    transform: Transform
    least: float
    """Stands in for the values that the transform cannot take."""
    low: float
    high: float
    """The data's bounds, in its own units."""

    @classmethod
    def of(cls, state: FittedState) -> "Scale":
        transform = _scoring_transform(state)
        least = float(state.sample.values[state.problem.weights > 0].min())
        stand_in = OUT_OF_DOMAIN_SHARE * (least + transform.shift) - transform.shift
        return cls(transform, stand_in, *state.bounds)

    @property
    def floor(self) -> float:
        floor = float(self.transform.forward(np.array(self.low)))
        return floor if np.isfinite(floor) else -np.inf

    def forward(self, values: Floats) -> Floats:
        y = self.transform.forward(values)
        if (outside := ~np.isfinite(y) & ~np.isnan(values)).any():
            y = np.where(outside, self.transform.forward(np.array(self.least)), y)
        return y


class Pattern(NamedTuple):
    """A model at some rows, without its trend. The last axis of each array runs over the rows."""

    parts: Floats
    """(terms, rows), on the scale of the errors; NaN where a term lacks its inputs, and 0 for the trend."""
    steps: Floats
    inflation: Floats
    """Each row's relative deviation, given the user's weights and noise that grows with the trend."""
    phases: Floats
    """(cycles, rows): each row's place in each cycle, in [0, 1)."""
    unseen: Bools
    """Whether an effect applies that no fitted row has shown, as on the first holiday."""

    @classmethod
    def at(cls, state: FittedState, rows: Rows, parts: Floats | None = None) -> "Pattern":
        """`parts` are the terms at these rows, if they are not the fit's own."""
        unseen = np.zeros(len(rows), dtype=bool)
        if parts is None:
            quantities = state.posterior.components(rows, None)
            parts = np.array([state.posterior.mean(quantity) for quantity in quantities])
            design = state.problem.design
            for block, columns, quantity in zip(design.blocks, design.slices, quantities, strict=True):
                if block.labels and (untouched := np.flatnonzero(np.isinf(block.keys))).size:
                    unseen |= abs(quantity.matrix[:, columns.start + untouched]).sum(axis=1) > 0
        is_trend = np.array([[term.role == "trend"] for term in state.terms])
        inflation = state.weights_at(rows) ** -0.5
        if state.has_growth:
            inflation = inflation * state.transform.stretch(np.where(is_trend, parts, 0.0).sum(axis=0))
        parts = scored_parts(state, parts)
        return cls(np.where(is_trend, 0.0, parts), rows.open_steps, inflation, _phases(state, rows), unseen)

    @property
    def total(self) -> Floats:
        return sum(self.parts, np.zeros(len(self.steps)))

    def take(self, rows: Ints | Bools | slice) -> "Pattern":
        return Pattern._make(values[..., rows] for values in self)

    def drivers(self, level: Floats | float) -> list[Driver]:
        """What the spread may depend on."""
        levels = np.broadcast_to(level, len(self.steps))
        return [*(Driver(phase, cyclic=True) for phase in self.phases), Driver(levels, cyclic=False)]


def _scoring_transform(state: FittedState) -> Transform:
    """The scale of the errors. The internal scale of growth would shrink spikes, so it is not used."""
    if state.dispersion is not None:
        return SQUARE_ROOT
    return Transform() if state.transform.is_internal else state.transform


def scored_parts(state: FittedState, parts: Floats) -> Floats:
    """Convert the terms so that they add up on the scale of the errors, by applying them in order."""
    if (transform := _scoring_transform(state)) is state.transform:
        return parts
    return np.diff(transform.forward(state.transform.inverse(np.cumsum(parts, axis=0))), axis=0, prepend=0.0)


def read_new(state: FittedState, new: Any) -> Sample:
    """Rows to score, which must have their values and whatever columns the model reads."""
    new = as_pandas(new)
    fitted, columns = state.sample, getattr(new, "columns", None)
    if columns is not None and fitted.value not in columns:
        raise InputError(
            f"The new rows have no column {fitted.value!r} to score. Name their values like the fitted "
            "ones, or pass them as a Series."
        )
    sample = fitted.later(new)
    for term in state.terms:
        absent = [name for name in term.columns if name not in sample.rows.columns]
        if absent and not term.is_known(sample.rows).all():
            raise InputError(f"The new rows lack the column {absent[0]!r}, which the model reads. Add it.")
    return sample


def _phases(state: FittedState, rows: Rows) -> Floats:
    """Each row's place in the model's cycles, and in the day if rows are sub-daily."""
    cycles = ["day"] * state.sample.rows.clock.is_sub_daily + [term.whole_cycle for term in state.terms]
    places = []
    for cycle in dict.fromkeys("day" if isinstance(cycle, WorkingDays) else cycle for cycle in cycles):
        if isinstance(cycle, CustomCycle):
            low, high = np.min(cycle.segments), np.max(cycle.segments)
            places.append((rows.numbers(cycle.position) - low) / (high - low) % 1)
        elif cycle is not None:
            places.append(turns(cycle, rows))
    return np.nan_to_num(np.round(places, 9)).reshape(len(places), len(rows))
