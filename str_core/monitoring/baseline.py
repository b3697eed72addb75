"""What is expected of a row: the scale of the errors, the fit's pattern on it, and the level beneath."""

from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints, median
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.data.tables import as_pandas
from str_core.data.transforms import GrowthScale, Transform
from str_core.inference.state import FittedState
from str_core.monitoring.rates import LEAST_SAY, RateRows, scale_of_rate
from str_core.robust.spread import Driver, robust_scale
from str_core.seasons.cycles import CustomCycle, WorkingDays, turns

# A value outside the transform's domain, like 0 under the logarithm, is scored as this share of the smallest
# fitted value.
OUT_OF_DOMAIN_SHARE = 1e-3
# The powers of the scales that are tried, and the share of the usual value that is added before them.
CURVES = ((0.5, 0.01), (0.0, 0.05))
# Anscombe's offset, with which the square root gives Poisson noise the same spread at any level.
COUNTS_OFFSET = 3 / 8
# The gain in log-likelihood, for each row, that a curved scale must bring.
LEAST_GAIN = 0.01
# Closed hours are at least this share of the rows, and have at least these odds of being at the lower bound.
CLOSED_SHARE, CLOSED_ODDS = 0.05, 20
# A row says too little about the level if it moves by less than this share of it.
LEAST_LOADING = 0.25
# The slope is followed for this many times `Spans.lasting` without news of the level.
SLOPE_TRUSTED = 2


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
        transform = state.transform
        if transform.is_internal or transform.power is None:
            is_plain_rate = state.rate_noise and not state.has_growth
            transform = scale_of_rate(state) if is_plain_rate else _steadiest_scale(state)
        least = float(state.sample.values[state.problem.weights > 0].min())
        stand_in = OUT_OF_DOMAIN_SHARE * (least + transform.shift) - transform.shift
        return cls(transform, stand_in, *state.bounds)

    @property
    def quietest(self) -> float:
        """The least value of the history."""
        return (self.least + self.transform.shift) / OUT_OF_DOMAIN_SHARE - self.transform.shift

    @property
    def floor(self) -> float:
        floor = float(self.transform.forward(np.array(self.low)))
        return floor if np.isfinite(floor) else -np.inf

    @property
    def bottom(self) -> float:
        """The value to which the series falls in an outage: its lower bound, or zero if it has none."""
        return self.low if self.low > -np.inf else 0.0

    def forward(self, values: Floats) -> Floats:
        y = self.transform.forward(values)
        if (outside := ~np.isfinite(y) & ~np.isnan(values)).any():
            y = np.where(outside, self.transform.forward(np.array(self.least)), y)
        return y

    def height(self, y: Floats) -> Floats:
        """How far these values of the scale lie above the `bottom`, in the data's units."""
        return self.transform.inverse(y) - self.bottom

    def shifted(self, y: Floats, offset: float, gain: float) -> Floats:
        """These values of the scale, once the data's are `offset` plus `gain` times what they were."""
        return self.forward(np.maximum(offset + gain * self.transform.inverse(y), self.low))

    def step_at(self, y: Floats, step: float) -> Floats | float:
        """A `step` in the data's units, on this scale near `y`."""
        return step if self.transform.power is None else step / np.maximum(self.transform.stretch(y), 1e-300)


def _steadiest_scale(state: FittedState) -> Transform:
    """The scale on which the errors are likeliest to have one spread: the data's, its root or its logarithm.

    So small counts are judged as counts, and a level that moves takes a proportional pattern with it.
    """
    values, fitted = _kept_values(state)
    is_open = fitted >= _closed_below(state)
    values, fitted = values[is_open], np.maximum(fitted[is_open], 0)
    if state.bounds[0] != 0 or values.min() < 0 or not (usual := float(values.mean())) > 0:
        return Transform()
    least = COUNTS_OFFSET if np.all(values == np.rint(values)) else 0.0
    # Above the usual values each scale is straight, so that it does not shrink a spike.
    ceiling = max(float(np.quantile(fitted, 0.99)), usual)
    scales = [GrowthScale(power, max(least, share * usual), usual, ceiling) for power, share in CURVES]

    def cost(scale: Transform) -> float:
        spread = robust_scale(scale.forward(values) - scale.forward(fitted))
        return float(np.log(spread + 1e-9 * usual) + np.log(scale.stretch(scale.forward(fitted))).mean())

    best = min(scales, key=cost)
    return best if cost(best) < cost(Transform()) - LEAST_GAIN else Transform()


def _kept_values(state: FittedState) -> tuple[Floats, Floats]:
    """The values of the rows that the fit has learnt from, and their fitted values."""
    kept = state.estimate.weights > 0
    return state.sample.values[kept], state.transform.inverse(state.at_fitted_rows.smoothed.total()[kept])


def _closed_below(state: FittedState) -> float:
    """The fitted value below which the series has nearly always been at its bound, as in closed hours."""
    (values, fitted), low = _kept_values(state), state.bounds[0]
    if state.rate_noise or not CLOSED_SHARE * len(values) < np.count_nonzero(values == low) < len(values):
        return -np.inf
    order = np.argsort(fitted)
    votes = np.cumsum(np.where(values[order] == low, 1, -CLOSED_ODDS))
    last = int(votes.argmax())
    # An intermittent series is at its bound in its other hours too.
    is_intermittent = not median(np.append(values[order[last + 1 :]], low)) > low
    if votes[last] < CLOSED_SHARE * len(values) or is_intermittent:
        return -np.inf
    return min(float(fitted[order[last : last + 2]].mean()), low + 2 * CLOSED_SHARE * (values.mean() - low))


class Baseline(NamedTuple):
    """The level at a step, and its change in each step.

    Shifts since the fit make the expected value `offset` plus `gain` times what the pattern and level give,
    in the data's units.
    """

    step: float
    level: float = 0.0
    slope: float = 0.0
    offset: float = 0.0
    gain: float = 1.0

    def level_at(self, step: float, lasting: int) -> float:
        return self.level + self.slope * min(step - self.step, SLOPE_TRUSTED * lasting)


class Pattern(NamedTuple):
    """A model at some rows, without its trend. The last axis of each array runs over the rows."""

    parts: Floats
    """(terms, rows), on the scale of the errors; NaN where a term lacks its inputs, and 0 for the trend."""
    loading: Floats
    rest: Floats
    """The expected value is `loading` times the level, plus `rest`. In closed hours the loading is 0."""
    steps: Floats
    inflation: Floats
    """Each row's relative deviation, given the user's weights and noise that grows with the trend."""
    phases: Floats
    """(cycles, rows): each row's place in each cycle, in [0, 1)."""
    unseen: Bools
    """Whether an effect applies that no fitted row has shown, as on the first holiday."""
    rate: RateRows | None = None

    @classmethod
    def at(cls, state: FittedState, scale: Scale, rows: Rows, parts: Floats | None = None) -> "Pattern":
        """`parts` are the terms with hindsight. Without them, the level is yet to be followed."""
        unseen, is_live = np.zeros(len(rows), dtype=bool), parts is None
        is_trend = np.array([term.role == "trend" for term in state.terms])
        if parts is None:
            quantities = state.posterior.components(rows, None)
            parts = np.array([state.posterior.mean(quantity) for quantity in quantities])
            parts[is_trend] = _trend_of_pattern(state, rows)
            design = state.problem.design
            for block, columns, quantity in zip(design.blocks, design.slices, quantities, strict=True):
                if block.labels and (untouched := np.flatnonzero(np.isinf(block.keys))).size:
                    unseen |= abs(quantity.matrix[:, columns.start + untouched]).sum(axis=1) > 0
        inflation, loading = state.weights_at(rows) ** -0.5, np.ones(len(rows))
        rate = None
        if state.rate_noise is not None:
            rate = RateRows.at(state, scale.transform, rows, state.transform.inverse(parts.sum(axis=0)))
            inflation = rate.deviation
        elif state.has_growth:
            level, stretch = state.transform.inverse_with_stretch(parts[is_trend].sum(axis=0))
            inflation = inflation * stretch * scale.step_at(scale.forward(level), 1.0)
        parts = scored_parts(state, scale, parts)
        trend, total = parts[is_trend].sum(axis=0), parts.sum(axis=0)
        if is_live and scale.transform.is_internal and is_trend.any():
            # On a curved scale the level acts in proportion, so hours that are closed stay at zero.
            own = np.maximum(scale.step_at(total, 1.0) * scale.height(total), 0)
            usual = np.maximum(scale.step_at(trend, 1.0) * scale.height(trend), 0)
            loading = np.divide(own, usual, loading, where=usual > LEAST_LOADING * own)
        parts[is_trend] = 0.0
        is_closed = scale.transform.inverse(total) < _closed_below(state)
        loading, total = np.where(is_closed, 0.0, loading), np.where(is_closed, scale.floor, total)
        rest = total - loading * trend
        return cls(parts, loading, rest, rows.open_steps, inflation, _phases(state, rows), unseen, rate)

    def expected(self, level: Floats | float) -> Floats:
        return self.loading * level + self.rest

    def levels(self, y: Floats) -> Floats:
        """The level that each value implies. It is NaN where the level has little say."""
        says = self.loading > min(LEAST_LOADING, np.nanmax(self.loading, initial=0) / 2)
        if self.rate is not None:
            says &= self.rate.say >= min(LEAST_SAY, self.rate.say.max(initial=0) / 2)
        return np.divide(y - self.rest, self.loading, np.full(len(y), np.nan), where=says)

    def take(self, rows: Ints | Bools | slice) -> "Pattern":
        arrays = (values[..., rows] for values in self[:-1])
        return Pattern._make([*arrays, self.rate and self.rate.take(rows)])

    def drivers(self, level: Floats | float) -> list[Driver]:
        """What the spread may depend on."""
        levels = np.broadcast_to(level, len(self.steps))
        return [*(Driver(phase, cyclic=True) for phase in self.phases), Driver(levels, cyclic=False)]


def _trend_of_pattern(state: FittedState, rows: Rows) -> Floats | float:
    """The trend for which the fit's pattern holds: the average one if it is fixed, and else the nearest."""
    kept, fitted = state.estimate.weights > 0, state.problem.rows.time
    trend = state.at_fitted_rows.smoothed.sum_of(lambda term: term.role == "trend")[kept]
    if state.transform.power is None and all(getattr(term, "knots", 1) == 1 for term in state.terms[1:]):
        return float(trend.mean())
    order = np.argsort(fitted[kept])
    return np.interp(rows.time, fitted[kept][order], trend[order])


def scored_parts(state: FittedState, scale: Scale, parts: Floats) -> Floats:
    """Convert the terms so that they add up on the scale of the errors, by applying them in order."""
    if (transform := scale.transform) == state.transform:
        return parts.copy()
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
