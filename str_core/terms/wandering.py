"""The automatic model's trend: a level that wanders, and a slope that reverts to a steady drift.

It is the sum of three parts on the same knots, each with one penalty:

    curve   its slope is a stationary autoregression from one interval to the next
    level   a random walk from zero
    drift   a straight line, whose slope is shrunk towards zero

A fourth part, the jumps, lets the level move much further than usual in a few named intervals.

So persistence has a place in the trend, and need not be left to a remainder that is nearly a random walk.
"""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Ints, Sparse, from_slots, placed
from str_core.base.draws import Draws
from str_core.base.errors import InputError
from str_core.data.rows import Rows, When, as_when
from str_core.seasons.cycles import period
from str_core.terms.axes import TimeAxis
from str_core.terms.base import VAGUE, Block, Context, Continuation, Grid, Prior, ShortRun
from str_core.terms.continuation import require_near
from str_core.terms.resolution import TREND_KNOTS_PER_TURN
from str_core.terms.smooth import Trend
from str_core.terms.waves import Wandering

# The lifetime and the priors are measured in reference intervals: a twelfth of the longest cycle, or without
# a cycle the interval between knots.
SLOPE_LIFETIME = 36
PRIORS = {"tt": Prior(7.0, 3.0), "level": Prior(4.0, 5.0), "drift": Prior(4.0, 3.0)}
# A level without a slope is used for sparse counts. They hold too little information for a wide prior to be
# safe.
PRIOR_OF_LONE_LEVEL = Prior(5.0, 1.5)
PRIOR_OF_JUMPS = Prior(-8.0, VAGUE)
# The power of an interval's length by which each part's variance over that interval grows.
GROWTH_OF_VARIANCE = {"tt": 3, "level": 1, "drift": 2}
SEARCH_STARTS = {"tt": 3.0, "level": 1.0}
# The λ² that smooths the reported level of monthly rows, about as much as X-11's Henderson filter does. It is
# less for a cycle of fewer rows, and knots that are far apart need none.
SMOOTHING, LEAST_SMOOTHING, SMOOTHER_REACH = 10.0, 0.2, 12


@dataclass(frozen=True)
class WanderingTrend(Trend, kind="wandering_trend"):
    """The automatic model's trend: its level may wander, and its slope returns to a steady drift.

    It is the sum of a smooth curve, a random walk and a straight line. Its knots must be evenly spaced, and
    there must be at least two.

    Each λ is a smoothing parameter: `None` has it chosen from the data, 0 drops its penalty, a larger number
    smooths more, and `inf` allows only what the penalty does not restrain.
    Its `kind` in plain data is "wandering_trend".

    Parameters
    ----------
    tt : float, optional
        The λ that penalises changes of the curve's slope.
    level : float, optional
        The λ that penalises the steps of the random walk. With `inf` the trend is smooth.
    drift : float, optional
        The λ that shrinks the slope of the straight line. With 0 it is free, and with `inf` there is none.
    slope_lifetime : float, optional
        The time in which the curve's slope fades by the factor e, in steps or units of numeric time. By
        default three turns of the longest cycle, or 36 intervals between knots if there is no cycle.
    jumps : list of times
        Times at which the level jumps. Each jump has a size of its own, and is spread over the interval
        between the knots around it. Otherwise one large step would make the whole level flexible.
    jump : float, optional
        The λ that shrinks the sizes of the jumps.
    smooth : bool
        Whether to report only the smooth part of the level as the trend, and its wandering from row to row as
        part of the remainder. The fit and the forecasts are the same either way.
    knots : int or list of times, optional
        The knots along time: a count of at least 2, spread evenly from the first row to the last, or a list
        of evenly spaced times that covers the data. The default suits the series' length and cycles.
    spacing : float or str, optional
        In place of `knots`, the greatest distance between knots: a number of steps, or a duration like "14D".
    anchored : bool
        Whether knots are exactly `spacing` apart from the first row on, instead of evenly spread, so that new
        rows only add knots. Default knots are anchored.
    min_bandwidth : float, optional
        A lower limit for a searched `tt`, as for `Trend`.
    bridge_gaps : bool
        Whether the trend crosses a long gap in a nearly straight line.
    start : None
        Not allowed, because a trend covers the whole series.
    name : str, optional
        The term's label in results. By default "trend".

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> walk = np.random.default_rng(0).normal(size=60).cumsum()
    >>> fit = str_core.Model([str_core.WanderingTrend()]).fit(walk)
    >>> print(fit.remainder.std() < walk.std() / 2)
    True
    """

    _: KW_ONLY
    level: float | None = None
    drift: float | None = None
    slope_lifetime: float | None = None
    jumps: tuple[When, ...] = ()
    jump: float | None = None
    smooth: bool = False

    penalty_names: ClassVar[tuple[str, ...]] = ("tt", "level", "drift", "jump")
    is_rough = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("slope_lifetime", optional=True)
        self._check_flag("smooth")
        self._check_list("jumps")
        self._set(jumps=tuple(as_when(jump, "A jump") for jump in self.jumps))

    def _default_name(self) -> str:
        return "trend"

    def bind(self, context: Context) -> Block:
        term, time = self._time_axis(context)
        gaps = np.diff(time.knots)
        if len(gaps) == 0 or np.ptp(gaps) > 1e-6 * gaps[0]:
            raise InputError(
                f"{self.label!r} needs two or more evenly spaced knots. Give a count or a `spacing`."
            )
        lengths = [period(cycle, context.rows.clock) for cycle in context.cycles]
        reference = max(lengths) / TREND_KNOTS_PER_TURN if lengths else float(gaps[0])
        lifetime = term.slope_lifetime or SLOPE_LIFETIME * reference
        places = np.unique(
            np.searchsorted(time.knots, [context.rows.locate(jump) for jump in self.jumps]) - 1
        )
        jumps = places[(places >= 0) & (places < len(gaps))]
        return _WanderingBlock(replace(term, slope_lifetime=lifetime), time, reference, jumps)


class _WanderingBlock(Block):
    """Coefficients: a constant, the curve and the level at each later knot, the drift and the jumps."""

    def __init__(self, term: WanderingTrend, time: TimeAxis, reference: float, jumps: Ints) -> None:
        """`jumps` are the numbers of the intervals that hold one."""
        self._reference, self._jumps = reference, jumps
        assert term.slope_lifetime is not None
        self.term, self._knots, self._lifetime = term, time.knots, term.slope_lifetime
        self._intervals = len(time.knots) - 1
        self._spacing = time.span / self._intervals
        self.grid = Grid(tuple(time.knots.tolist()), time.span)
        self.extent = (
            float(time.knots[0]),
            float(time.knots[-1] if time.data_end is None else time.data_end),
        )
        slack = 1e-9 * time.span
        self.span = (self.extent[0] - slack, self.extent[1] + slack)
        at_knots = np.append(time.knots[2:], math.inf)
        keys = {"tt": at_knots, "level": at_knots, "drift": np.array([math.inf])}
        keys["jump"] = np.full(len(jumps), math.inf)
        keys = {name: own for name, own in keys.items() if len(own) and getattr(term, name) != math.inf}
        self.keys = np.concatenate([[math.inf], *keys.values()])
        starts = np.cumsum([1, *map(len, keys.values())]).tolist()
        self._starts = dict(zip(keys, starts, strict=False))
        """The first coefficient of each part that an infinite λ has not removed."""
        self.penalty_names = tuple(name for name in keys if getattr(term, name) != 0)
        self._penalties: dict[tuple[str, int], Sparse] = {}

    def describe_size(self) -> str:
        return f"{len(self._knots)} knots"

    def _slots_of(self, name: str, norm: int) -> tuple[Ints, Floats]:
        """The columns and values in each row of one part's penalty."""
        count, spacing, first = self._intervals, self._spacing, self._starts[name]
        if name == "drift":
            return np.array([[first]]), np.array([[1 / (count * spacing)]])
        if name == "jump":
            return first + np.arange(len(self._jumps))[:, None], np.ones((len(self._jumps), 1))
        kept = math.exp(-spacing / self._lifetime)
        if name == "level":
            values = np.tile([-1.0, 1.0], (count, 1)) * spacing ** (1 / norm - 1)
        else:
            values = np.tile([kept, -1 - kept, 1.0], (count, 1))
            values[0] *= (1 - kept**2) ** 0.5
            values *= spacing ** (1 / norm - 2)
        columns = np.arange(count)[:, None] + np.arange(1 - values.shape[1], 1)
        return first + columns, values * (columns >= 0)

    def penalty(self, name: str, norm: int = 2) -> Sparse:
        if (name, norm) not in self._penalties:
            self._penalties[name, norm] = from_slots(*self._slots_of(name, norm), self.size)
        return self._penalties[name, norm]

    def prior(self, name: str) -> Prior:
        if name == "jump":
            return PRIOR_OF_JUMPS
        mean, deviation, _ = PRIORS[name] if self._starts.keys() & {"tt", "drift"} else PRIOR_OF_LONE_LEVEL
        mean -= GROWTH_OF_VARIANCE[name] * math.log(self._spacing / self._reference)
        if name == "drift":
            # The drift's column gains information as the cube of the series' length. That must not move the
            # prior of its size.
            mean -= math.log(self._intervals**3 / 12)
        return Prior(mean, deviation)

    def search_start(self, name: str) -> float:
        """Start flexible.

        From a stiff start, the search can end with a remainder that is nearly a random walk.
        """
        return SEARCH_STARTS.get(name, self.prior(name).mean)

    def wandering(self, time_per_row: float) -> Wandering | None:
        acting = [name for name in ("tt", "level") if name in self._starts]
        if not acting or not self._starts.keys() - {"jump"} <= set(self.penalty_names):
            return None
        spacing, kept = self._spacing, math.exp(-self._spacing / self._lifetime)

        def variances(angles: Floats) -> dict[str, Floats]:
            walk = spacing / (4 * np.sin(angles / 2) ** 2)
            slope = 1 / (1 + kept**2 - 2 * kept * np.cos(angles))
            # The slopes at the two ends leak into every frequency. The drift takes up half of that.
            ends = 2 * slope * (kept * np.sin(angles)) ** 2 / max(1 - kept**2, 1e-9) / self._intervals
            parts = {"level": walk, "tt": walk * spacing**2 * slope * (1 + ends)}
            return {name: parts[name] for name in acting}

        parts = tuple(self._starts[name] for name in acting)
        return Wandering(
            len(self._knots), spacing / time_per_row, variances, parts, self._starts.get("drift")
        )

    def columns(self, rows: Rows) -> Sparse:
        columns, is_outside = self._at(rows.time, 0.0), self.is_outside(rows)
        return sparse.csr_array(columns * ~is_outside[:, None]) if is_outside.any() else columns

    def _at(self, times: Floats, ahead: Floats | float, drifted: Floats | float = 0.0) -> Sparse:
        """The trend at times within the knots, with the curve's slope and the drift each carried further.

        A positive distance carries the slope that led up to the time, and a negative one the slope after it.
        """
        place = np.clip((times - self._knots[0]) / self._spacing, 0, self._intervals)
        # Rounding must not couple a row that sits on a knot to the next knot.
        place = np.where(np.abs(place - np.rint(place)) < 1e-9, np.rint(place), place)
        left = np.maximum(np.ceil(place).astype(int) - 1, 0)
        columns, values = [np.zeros_like(left)], [np.ones(len(left))]
        for name, start in self._starts.items():
            if name == "drift":
                columns.append(np.full_like(left, start))
                values.append((place + drifted / self._spacing) / self._intervals - 0.5)
            elif name == "jump":
                columns += [np.full_like(left, start + number) for number in range(len(self._jumps))]
                values += [np.clip(place - interval, 0, 1) for interval in self._jumps]
            else:
                fraction = place - left + (ahead / self._spacing if name == "tt" else 0.0)
                columns += [start + left - 1, start + left]
                values += [(1 - fraction) * (left > 0), fraction]
        return from_slots(np.column_stack(columns), np.column_stack(values), self.size)

    def short_run(self, rows: Rows) -> ShortRun | None:
        """The level less its smoothed self. A forecast has no such part."""
        assert isinstance(self.term, WanderingTrend)
        clock, spacing = rows.clock, self._spacing
        # What lasts a few rows is short, and so is what lasts less than a few days.
        short = max(clock.unit, min(spacing, 1 / clock.step_days) if clock.has_calendar else 0.0)
        stiffness = SMOOTHING * min(self._reference / spacing, 1) ** 2 * (short / spacing) ** 4
        is_inside = ~self.is_outside(rows)
        if not (
            self.term.smooth and "level" in self._starts and stiffness > LEAST_SMOOTHING and is_inside.any()
        ):
            return None
        place = np.clip((rows.time - self._knots[0]) / spacing, 0, self._intervals)
        left = np.minimum(place.astype(int), self._intervals - 1)[:, None]
        shares = np.hstack([left + 1 - place[:, None], place[:, None] - left]) * is_inside[:, None]
        between = from_slots(left + np.arange(2), shares, len(self._knots))
        return ShortRun(
            between, placed(_rough_part(stiffness, len(self._knots)), self._starts["level"], self.size)
        )

    def damped(self, rows: Rows, lambdas: Mapping[str, float], damping: float | None) -> Continuation:
        """A given `damping` takes the place of the slope's lifetime, and damps the drift as well."""
        nearest, step, kept = self._course(rows, damping)
        distance, side = np.abs(rows.time - nearest) / step, np.sign(rows.time - nearest) * step
        require_near(distance.max())
        travelled, of_slope, of_level = _continued(distance, kept)
        drifted = distance if damping is None else travelled
        to_slope, to_level = self._shock_variances(lambdas, step)
        columns = self._at(nearest, side * travelled, side * drifted)
        return Continuation(columns, of_slope * to_slope + of_level * to_level)

    def draw_changes(
        self, rows: Rows, lambdas: Mapping[str, float], damping: float | None, draws: Draws
    ) -> Floats:
        from scipy.signal import lfilter

        nearest, step, kept = self._course(rows, damping)
        whole, fraction = np.divmod((rows.time - nearest) / step, 1)
        whole, (to_slope, to_level) = whole.astype(int), np.sqrt(self._shock_variances(lambdas, step))
        moves = lfilter([to_slope], [1, -kept], draws.normal(whole.max() + 1), axis=0)
        moves += to_level * draws.normal(len(moves))
        return np.cumsum(moves, axis=0)[whole] - (1 - fraction[:, None]) * moves[whole]

    def _course(self, rows: Rows, damping: float | None) -> tuple[Floats, float, float]:
        """Return the time that each row is extrapolated from, the step, and the slope's decay per step."""
        if damping is None:
            kept = math.exp(-self._spacing / self._lifetime)
            return np.clip(rows.time, self._knots[0], self._knots[-1]), self._spacing, kept
        assert self.extent is not None
        return np.clip(rows.time, *self.extent), rows.clock.unit, damping

    def _shock_variances(self, lambdas: Mapping[str, float], step: float) -> tuple[float, float]:
        """The variances that one step adds to the slope and the level.

        Jumps are expected as often as in the past.
        """
        tt, level, jump = (lambdas.get(name, math.inf) ** -2 for name in ("tt", "level", "jump"))
        return tt * step**3, (level + jump * len(self._jumps) / np.ptp(self._knots)) * step


@lru_cache(maxsize=16)
def _rough_part(stiffness: float, knots: int) -> Sparse:
    """What a smoother with this λ² on second differences takes out of a level (Whittaker, 1923).

    The level is taken to stay flat beyond its ends. It is zero at the first knot, which so has no column.
    """
    roughness = stiffness * (2 * np.sin(np.linspace(0, np.pi / 2, 129))) ** 4
    kernel = np.roll(np.fft.irfft(roughness / (1 + roughness)), SMOOTHER_REACH)[: 2 * SMOOTHER_REACH + 1]
    rows = np.arange(knots).repeat(len(kernel))
    columns = np.clip(rows + np.tile(np.arange(len(kernel)) - SMOOTHER_REACH, knots), 0, knots - 1)
    return sparse.csr_array((np.tile(kernel - kernel.mean(), knots), (rows, columns)))[:, 1:]


def _continued(distance: Floats, kept: float) -> tuple[Floats, Floats, Floats]:
    """Beyond the last knot, with distances in knots and a slope that keeps a share of itself at each.

    Returns how far the last slope carries, and the variances that unit shocks to slope and level add up to.
    """
    whole, fraction = np.floor(distance).astype(int), distance % 1
    # reach[k] is how far a unit shock to the slope has moved the curve k knots later.
    reach = np.concatenate([[0], np.cumsum(kept ** np.arange(whole.max() + 1))])
    before, after = reach[:-1], reach[1:]
    squares = [np.cumsum(product)[whole] for product in (before**2, before * after, after**2)]
    of_slope = (
        (1 - fraction) ** 2 * squares[0]
        + 2 * fraction * (1 - fraction) * squares[1]
        + fraction**2 * squares[2]
    )
    travelled = kept * ((1 - fraction) * before[whole] + fraction * after[whole])
    return travelled, of_slope, whole + fraction**2
