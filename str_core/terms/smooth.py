"""The trend and the seasonal components, and what they share with covariates whose effects change."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.rows import Rows, When, as_when
from str_core.linalg.layout import MOST_FACTOR_BYTES
from str_core.seasons import cycles
from str_core.seasons.cycles import CustomCycle, Cycle, WorkingDays
from str_core.seasons.holidays import HolidaySource
from str_core.terms import resolution
from str_core.terms.axes import TimeAxis
from str_core.terms.base import Block, Context, Term
from str_core.terms.peaks import with_peaks
from str_core.terms.surface import SurfaceBlock

MOST_COEFFICIENTS = 2_000_000
MOST_NODES = 2500


@dataclass(frozen=True)
class SurfaceTerm(Term):
    """A term with knots along time. The docstrings of its public subclasses describe the fields."""

    _: KW_ONLY
    tt: float | None = None
    knots: int | tuple[When, ...] | None = None
    spacing: float | str | None = None
    start: When | None = None
    anchored: bool = False

    penalty_names: ClassVar[tuple[str, ...]] = ("tt",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.knots, Iterable) and not isinstance(self.knots, str):
            self._set(knots=tuple(as_when(knot, "A knot") for knot in self.knots))
        else:
            self._check_count("knots", 1, optional=True)
        if not isinstance(self.spacing, str) or not math.isnan(as_number(self.spacing)):
            self._check_positive("spacing", optional=True)
        if self.knots is not None and self.spacing is not None:
            raise InputError(f"Give {type(self).__name__} either `knots` or `spacing`, not both.")
        self._check_flag("anchored")
        if self.start is not None:
            self._set(start=as_when(self.start, "`start`"))

    def _default_spacing(self, context: Context, span: float) -> float:
        return resolution.trend_spacing(context, span)

    @property
    def _is_anchored(self) -> bool:
        return self.anchored and self.knots is None

    @property
    def _links_knots(self) -> bool:
        """Whether a penalty ties each knot to its neighbours. Only then may the last lie beyond the data."""
        return any(getattr(self, name) != 0 for name in self.penalty_names if name in ("tt", "st"))

    def _time_axis(self, context: Context, patterns: int = 1) -> tuple[Self, TimeAxis]:
        rows = context.rows
        times = rows.time[self.is_active(rows)]
        if len(times) == 0:
            raise InputError(f"{self.label!r} starts at {self.start}, after the last row. Start it earlier.")
        first, last = float(times.min()), float(times.max())
        if saved := context.grids.get(self.label):
            term, axis = self, TimeAxis(np.array(saved.knots), saved.span)
        elif isinstance(self.knots, tuple):
            term, axis = self, self._listed_knots(rows, self.knots, first, last)
        else:
            term = self._with_spacing(context, last - first)
            knots = term._even_knots(rows, first, last, patterns)
            axis = TimeAxis(knots, float(np.ptp(knots)) or last - first or rows.clock.unit)
        return term, replace(axis, data_end=last) if term._is_anchored else axis

    def _with_spacing(self, context: Context, span: float) -> Self:
        if self.knots is not None or self.spacing is not None:
            return self
        if (spacing := self._default_spacing(context, span)) == math.inf:
            return replace(self, knots=1)
        return replace(self, spacing=spacing, anchored=self._links_knots)

    def _even_knots(self, rows: Rows, first: float, last: float, patterns: int) -> Floats:
        count = self.knots
        if not isinstance(count, int):
            assert self.spacing is not None
            spacing = rows.clock.duration(self.spacing, f"The spacing of {self.label!r}")
            count = math.ceil((last - first) / spacing * (1 - 1e-9)) + 1
        if count * patterns > MOST_COEFFICIENTS:
            raise InputError(
                f"{self.label!r} would have {count * patterns:,} coefficients, and the limit is "
                f"{MOST_COEFFICIENTS:,}. Give it fewer knots, or check the times for a mistyped year."
            )
        if self._is_anchored:
            return first + spacing * np.arange(count)
        return np.linspace(first, last, count if last > first else 1)

    def _listed_knots(self, rows: Rows, listed: tuple[When, ...], first: float, last: float) -> TimeAxis:
        knots = np.array([rows.locate(knot) for knot in listed])
        if len(knots) == 0 or np.any(np.diff(knots) <= 0):
            raise InputError(f"The knots of {self.label!r} must be a list of increasing times.")
        if len(knots) == 1:
            return TimeAxis(knots, last - first or rows.clock.unit)
        slack = 1e-9 * (knots[-1] - knots[0])
        if first < knots[0] - slack or last > knots[-1] + slack:
            raise InputError(
                f"The knots of {self.label!r} run from {knots[0]:g} to {knots[-1]:g}, but the data runs from "
                f"{first:g} to {last:g}. Extend them, or give a count or a `spacing` instead."
            )
        return TimeAxis(knots, float(knots[-1] - knots[0]))

    def bind(self, context: Context) -> Block:
        term, time = self._time_axis(context)
        return SurfaceBlock(term, time)


@dataclass(frozen=True)
class Trend(SurfaceTerm, kind="trend"):
    """A smooth trend, whose second derivative is penalised. This is the paper's trend.

    Each λ is a smoothing parameter: `None` has it chosen from the data, 0 drops its penalty, a larger number
    smooths more, and `inf` allows only what the penalty does not restrain.
    Its `kind` in plain data is "trend".

    Parameters
    ----------
    tt : float, optional
        The λ that penalises curvature. With `inf` the trend is a straight line.
    knots : int or list of times, optional
        The knots along time: a count, spread evenly from the first row to the last, or a list of increasing
        times that covers the data. With 1 the term does not change over time. By default they follow from the
        series' length and cycles.
    spacing : float or str, optional
        In place of `knots`, the greatest distance between knots: a number of steps, or a duration like "14D".
    anchored : bool
        Whether knots are exactly `spacing` apart from the first row on, instead of evenly spread, so that new
        rows only add knots. Default knots are anchored.
    min_bandwidth : float, optional
        Keeps the search from making the trend too flexible: it must smooth over at least this many steps, or
        units of numeric time. With an independent remainder, a wave 2π times as long is then damped to half
        its size or less.
    bridge_gaps : bool
        Whether the trend crosses a long gap in a nearly straight line. Otherwise the slopes on both sides can
        carry it far from the data.
    start : None
        Not allowed, because a trend covers the whole series. For a break use `LevelShift` or `Ramp`.
    name : str, optional
        The term's label in results. By default "trend".

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(2 * np.arange(60))
    >>> fit = str_core.Model([str_core.Trend(tt=np.inf)]).fit(y)
    >>> round(fit.trend.diff().mean())
    2
    """

    _: KW_ONLY
    min_bandwidth: float | None = None
    bridge_gaps: bool = False

    role = "trend"

    @property
    def bridges_gaps(self) -> bool:
        return self.bridge_gaps

    def least_penalty_weight(self, name: str, density: float) -> float:
        return density * (self.min_bandwidth or 0.0) ** 4 if name == "tt" else 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("min_bandwidth", optional=True)
        self._check_flag("bridge_gaps")
        if self.start is not None:
            raise InputError(
                "The trend covers the whole series. For a break in it, add a level shift or ramp."
            )


@dataclass(frozen=True)
class CyclicTerm(SurfaceTerm):
    """A surface that sums to zero around its cycle, and is penalised along time, the season and both."""

    cycle: Cycle
    _: KW_ONLY
    ss: float | None = None
    st: float | None = None
    nodes: int | None = None

    penalty_names: ClassVar[tuple[str, ...]] = ("tt", "ss", "st")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(cycle=cycles.as_cycle(self.cycle))
        self._check_count("nodes", 2, optional=True)
        if self.nodes is not None and isinstance(self.cycle, CustomCycle):
            raise InputError("A CustomCycle lists its own nodes. Leave `nodes` out of the term.")

    @property
    def columns(self) -> tuple[str, ...]:
        return super().columns + cycles.cycle_columns(self.cycle)

    @property
    def holiday_sources(self) -> tuple[HolidaySource, ...]:
        source = self.cycle.holidays if isinstance(self.cycle, WorkingDays) else None
        return () if source is None else (source,)

    def is_known(self, rows: Rows) -> Bools:
        return super().is_known(rows) & cycles.is_placed(self.cycle, rows)

    def _default_spacing(self, context: Context, span: float) -> float:
        return resolution.seasonal_spacing(self.cycle, context.rows.clock, span, bool(self._copies(context)))

    def _copies(self, context: Context) -> tuple[int, ...]:
        return ()

    def _require_room(self, knots: int, nodes: int) -> None:
        """Refuse a term that needs too much memory.

        Linked knots keep a whole pattern in the sweep's front.
        """
        is_free = self._links_knots and math.inf not in (self.tt, self.ss, self.st)
        if is_free and (needed := 16 * (knots - 1) * nodes**2) > MOST_FACTOR_BYTES:
            raise InputError(
                f"With {knots:,} knots and {nodes:,} nodes, {self.label!r} would need over "
                f"{needed / 1e9:.0f} GB; the limit is {MOST_FACTOR_BYTES / 1e9:.0f} GB. "
                "Give it fewer knots or nodes."
            )

    def bind(self, context: Context) -> Block:
        clock, term, saved = context.rows.clock, self, context.grids.get(self.label)
        copies = saved.copies if saved else self._copies(context)
        if isinstance(self.cycle, CustomCycle):
            nodes = len(self.cycle.nodes)
        else:
            require_resolvable(self.cycle, context.rows)
            nodes = self.nodes or resolution.season_nodes(self.cycle, clock, copies)
            term = replace(self, nodes=nodes)
        if nodes > MOST_NODES:
            raise InputError(
                f"{self.label!r} has {nodes:,} nodes, and the limit is {MOST_NODES:,}. Use fewer."
            )
        if copies and nodes % math.lcm(*copies):
            raise InputError(
                f"To hold no copy of a shorter cycle, {self.label!r} needs a multiple of {math.lcm(*copies)} "
                f"nodes, not {nodes}. Change `nodes`, or pass distinct=False."
            )
        term, time = term._time_axis(context, nodes)
        term._require_room(len(time.knots), nodes)
        return SurfaceBlock(term, time, cycles.season(self.cycle, clock, nodes), copies)


def require_resolvable(cycle: Cycle, rows: Rows) -> None:
    if cycles.steps_per_turn(cycle, rows.clock) < 2 - 1e-9:
        raise InputError(
            f"The cycle {cycles.cycle_name(cycle)!r} holds fewer than two rows of this series "
            f"({rows.clock.describe()}). Remove it."
        )


@dataclass(frozen=True)
class Seasonal(CyclicTerm, kind="seasonal"):
    """A seasonal component: a pattern that sums to zero around its cycle, and may change over time.

    Each λ is a smoothing parameter: `None` has it chosen from the data, 0 drops its penalty, a larger number
    smooths more, and `inf` allows only what the penalty does not restrain.
    Its `kind` in plain data is "seasonal".

    Parameters
    ----------
    cycle : str, float, WorkingDays or CustomCycle
        "hour", "day", "week", "month", "quarter", "year", a duration like "12h25min", a number, or a season
        graph. A number counts rows of the cadence, or the units of a numeric time column.
    tt : float, optional
        The λ that penalises curvature along time. With 0 the pattern has no slope to extrapolate.
    ss : float, optional
        The λ that penalises curvature around the cycle, which makes the pattern smooth.
    st : float, optional
        The λ that penalises changes of the pattern's shape over time. With `inf` the pattern is fixed.
    nodes : int, optional
        The number of points in one turn of the cycle at which the pattern has a value of its own. By default
        one for each row of a turn, up to 168, and fewer for longer cycles.
    knots : int or list of times, optional
        The knots along time: a count, spread evenly from the first row to the last, or a list of increasing
        times that covers the data. With 1 the term does not change over time. By default they follow from the
        series' length and cycles.
    spacing : float or str, optional
        In place of `knots`, the greatest distance between knots: a number of steps, or a duration like "14D".
    anchored : bool
        Whether knots are exactly `spacing` apart from the first row on, instead of evenly spread, so that new
        rows only add knots. Default knots are anchored.
    distinct : bool
        Whether to keep out of this component any pattern of a shorter seasonal component that nests in it.
        The week then shows only how its days differ from each other.
    peaks : list of str
        Places in a calendar cycle that stand out too sharply for a smooth pattern, such as "02:30", "Mon
        02:30", "day 25", "last business day", "25 Dec" or "fourth Thu of Nov". Each gets a height of its own.
    peak : float, optional
        The λ that shrinks those heights towards zero.
    start : time, optional
        The term is zero before this time.
    name : str, optional
        The term's label in results. By default the cycle's name.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> fit = str_core.Model([str_core.Trend(), str_core.Seasonal("week", knots=1)]).fit(sales)
    >>> round(fit.seasonal.loc["2024-01-06", "week"])
    17
    """

    _: KW_ONLY
    distinct: bool = True
    peaks: tuple[str, ...] = ()
    peak: float | None = None

    role = "seasonal"
    penalty_names = ("tt", "ss", "st", "peak")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_flag("distinct")
        self._check_list("peaks")
        if not all(isinstance(peak, str) for peak in self.peaks) or len(set(self.peaks)) < len(self.peaks):
            self._refuse("peaks", 'a list of different places, like "02:30" or "day 25"')

    def _default_name(self) -> str:
        return cycles.cycle_name(self.cycle) + ("" if self.start is None else f"_from_{self.start}")

    @property
    def whole_cycle(self) -> Cycle:
        return self.cycle

    def _copies(self, context: Context) -> tuple[int, ...]:
        copies = cycles.copies_within(self.cycle, context.cycles, context.rows.clock) if self.distinct else ()
        # A cycle that repeats more often than this is too fine for the usual nodes to show.
        return tuple(turns for turns in copies if 2 * turns <= max(self.nodes or 0, resolution.MOST_NODES))

    def bind(self, context: Context) -> Block:
        surface = super().bind(context)
        return with_peaks(surface, self.peaks, context) if self.peaks else surface
