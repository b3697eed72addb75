"""What every term provides, and the block for terms that are simply a few columns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from str_core.base.arrays import Bools, Floats, Sparse, from_dense, from_slots
from str_core.base.draws import Draws
from str_core.base.plain import Plain, as_number
from str_core.data.rows import Rows
from str_core.linalg.determinants import PenaltySum, SeparateSum
from str_core.seasons.cycles import Cycle, Season
from str_core.seasons.holidays import HolidaySource
from str_core.terms.waves import Wandering, Waves

# A prior standard deviation of log λ². It is so wide that it only stops a λ about which the data says nothing
# from running to its limit.
VAGUE = 6.0

Sums: TypeAlias = Mapping[str, Sequence[str]]
"""Named effects, each with the labels of the coefficients that add up to it. The last is most specific."""


class Grid(NamedTuple):
    """Where a surface's coefficients lie."""

    knots: tuple[float, ...]
    span: float
    copies: tuple[int, ...] = ()
    """How often each shorter cycle, whose pattern the surface must not hold, repeats within its own."""


class Context(NamedTuple):
    """What a term may look at when it settles its knots and columns."""

    rows: Rows
    """The rows that the fit uses."""
    cycles: tuple[Cycle, ...]
    """The cycles of all the model's seasonal components."""
    grids: Mapping[str, Grid]
    """The grids of a saved fit, by their terms' labels. They are used instead of the current defaults."""


@dataclass(frozen=True)
class Term(Plain, ABC):
    """A λ is None (to be searched), 0 (no penalty), positive, or infinite (an exact restriction)."""

    _: KW_ONLY
    name: str | None = None

    role: ClassVar[Literal["trend", "seasonal", "effect"]] = "effect"
    penalty_names: ClassVar[tuple[str, ...]] = ()
    """The fields that hold λs."""
    may_be_centred: ClassVar[bool] = False
    """Whether subtracting a constant from its column only moves that constant into the trend."""
    is_rough: ClassVar[bool] = False
    """Whether it is flexible enough to follow single rows, which then have high leverage."""
    is_calendar_effect: ClassVar[bool] = False
    """Whether calendar adjustment takes it out, along with the seasons."""
    is_covariate: ClassVar[bool] = False
    """Whether it multiplies a data column, and so has a coefficient in each row from its `start` on."""

    def __post_init__(self) -> None:
        self._check_text("name", optional=True)
        for penalty in self.penalty_names:
            if (value := getattr(self, penalty)) is not None:
                if not 0 <= as_number(value) <= math.inf:
                    self._refuse(penalty, "0, a positive number, inf, or None to have it searched")
                self._set(**{penalty: as_number(value)})

    @property
    def label(self) -> str:
        """The term's name in results."""
        return self.name or self._default_name()

    def _default_name(self) -> str:
        return self.kind

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that it reads."""
        return ()

    @property
    def whole_cycle(self) -> Cycle | None:
        """The cycle, if this is a seasonal component."""
        return None

    @property
    def holiday_sources(self) -> tuple[HolidaySource, ...]:
        """The calendars that it reads."""
        return ()

    @property
    def is_level(self) -> bool:
        """Whether it is the trend or a lasting change to it."""
        return self.role == "trend"

    @property
    def bridges_gaps(self) -> bool:
        """Whether, as a trend, it is to be straightened across long gaps in the data."""
        return False

    @property
    def has_open_rate(self) -> bool:
        """Whether it decays at a rate that is still to be estimated."""
        return False

    def is_active(self, rows: Rows) -> Bools:
        """The rows at which it may be other than zero."""
        return rows.between(getattr(self, "start", None), None)

    def values(self, rows: Rows) -> Floats:
        """The covariate that multiplies its surface. By default that is 1 from its `start` on."""
        return self.is_active(rows).astype(float)

    def with_open_lambdas(self) -> Self:
        """The term with its positive, finite λs left to the search. It has the same columns and penalties."""
        given = [name for name in self.penalty_names if 0 < (getattr(self, name) or 0) < math.inf]
        opened: dict[str, Any] = dict.fromkeys(given)
        return replace(self, **opened) if opened else self

    def for_refit(self, given: Self) -> Self:
        """This fitted term, with whatever a refit should learn again put back as it was `given`."""
        return self

    def reported(self, coefficients: pd.DataFrame, quantile: float) -> pd.DataFrame:
        """The table of coefficients, with this term's rows as users know them.

        The table's intervals reach `quantile` standard errors to each side.
        """
        return coefficients

    def is_known(self, rows: Rows) -> Bools:
        """The rows for which it has its inputs."""
        return np.ones(len(rows), dtype=bool)

    def least_penalty_weight(self, name: str, density: float) -> float:
        """The smallest λ² that a search may give it. `density` is the rows' weight per unit of time."""
        return 0.0

    @abstractmethod
    def bind(self, context: Context) -> "Block": ...


class Continuation(NamedTuple):
    """A block at rows outside its knots."""

    columns: Sparse
    variance: Floats
    """The variance of the change since the nearest knot, relative to the remainder's variance."""


class ShortRun(NamedTuple):
    """The part of a trend that is reported in the remainder: `between @ at_knots @ coefficients`."""

    between: Sparse
    """(rows, knots): the linear interpolation."""
    at_knots: Sparse

    def of(self, coefficients: Floats) -> Floats:
        return self.between @ (self.at_knots @ coefficients[: self.at_knots.shape[1]])


class Prior(NamedTuple):
    """A normal distribution for log λ², measured from the value that balances it against the data."""

    mean: float
    deviation: float
    second_start: float = math.inf
    """The start of a second search, for a more flexible optimum that the first search would miss."""


class Block(ABC):
    term: Term
    """The term with every default filled in, so that binding it to the same rows gives the same block."""
    keys: Floats
    """For each coefficient, the last time at which data can touch it."""
    penalty_names: tuple[str, ...]
    """The penalties that act: not switched off, not infinite and not empty."""
    span: tuple[float, float] = (-math.inf, math.inf)
    """Outside these times `columns` is zero and `continuation` takes over."""
    extent: tuple[float, float] | None = None
    """Beyond these times a trend is extrapolated. By default they are the first and last fitted ones."""
    grid: Grid | None = None
    season: Season | None = None
    """Where each row lies on the season graph, if the block has one."""
    labels: tuple[str, ...] = ()
    """The names of its coefficients, if they are constant and each means something alone."""
    whole_effects: Sums = MappingProxyType({})
    """The effects that are sums of several coefficients, such as a holiday's."""
    shares: Mapping[str, Mapping[str, float]] = MappingProxyType({})
    """For some of them, further coefficients that count only in part, each with its factor."""
    free_days: Mapping[str, str] = MappingProxyType({})
    """For those of them that turn a working day into a day off, the label of the column that marks it."""

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def reported_sums(self) -> Sums:
        """The rows of `Fit.coefficients`, each with the coefficients that add up to it."""
        return {label: [label] for label in self.labels}

    @abstractmethod
    def columns(self, rows: Rows) -> Sparse:
        """Zero in rows that lack the term's inputs."""

    @abstractmethod
    def penalty(self, name: str, norm: int = 2) -> Sparse:
        """D, weighted so that ‖Dβ‖ to the power `norm` approximates an integral."""

    def null_space(self) -> Sparse:
        """A basis of the coefficients that no acting penalty restrains.

        This default, and that of `penalty_sum`, suit penalties that are square and invertible on coefficients
        of their own.
        """
        free = np.ones(self.size, dtype=bool)
        for name in self.penalty_names:
            free[self.penalty(name).indices] = False
        return from_slots((np.cumsum(free) - 1)[:, None], free[:, None].astype(float), int(free.sum()))

    def penalty_sum(self) -> PenaltySum:
        penalties = [self.penalty(name) for name in self.penalty_names]
        return SeparateSum(penalties, [penalty.shape[0] for penalty in penalties])

    def search_start(self, name: str) -> float:
        """log λ² to search from, relative to the value that balances the penalty against the data."""
        return 0.0

    def prior(self, name: str) -> Prior:
        """The prior of a λ, which is vague by default."""
        return Prior(self.search_start(name), VAGUE)

    def wandering(self, time_per_row: float) -> Wandering | None:
        """For a trend whose level wanders, its spectrum."""
        return None

    def waves(self, rows: Rows, time_per_row: float) -> Waves | None:
        """For a seasonal pattern that is a sum of independent waves at these rows, those waves."""
        return None

    def damped(self, rows: Rows, lambdas: Mapping[str, float], damping: float | None) -> Continuation | None:
        """For a trend that damps its own slope, its columns at any rows and the variance of its changes."""
        return None

    def draw_changes(
        self, rows: Rows, lambdas: Mapping[str, float], damping: float | None, draws: Draws
    ) -> Floats:
        """Draw the term's future changes as (rows, paths), with the variance of `continuation`."""
        return np.zeros((len(rows), draws.paths))

    def short_run(self, rows: Rows) -> ShortRun | None:
        """For a trend that is reported smooth, the wandering that is left to the remainder."""
        return None

    @property
    def without_shocks(self) -> "Block":
        """The block without any shocks that a fit has added. Its coefficients come first."""
        return self

    def describe_size(self) -> str:
        return str(self.size)

    def columns_due_to_holidays(self, rows: Rows) -> Sparse | None:
        """`columns`, less what they would be if no holiday took the pattern of a day off."""
        return None

    def node_values(self) -> Sparse:
        """For a block with a season, the matrix that gives its values at every knot and node."""
        raise NotImplementedError

    def coefficient_at(self, rows: Rows, lambdas: Mapping[str, float]) -> Continuation:
        """For a covariate's block, the coefficient that applies in each row."""
        active = self.term.is_active(rows).astype(float)
        return Continuation(from_dense(active[:, None]), np.zeros(len(rows)))

    def is_outside(self, rows: Rows) -> Bools:
        return (rows.time < self.span[0]) | (rows.time > self.span[1])

    def continuation(self, rows: Rows, lambdas: Mapping[str, float]) -> Continuation:
        return Continuation(sparse.csr_array((len(rows), self.size)), np.zeros(len(rows)))


class ColumnBlock(Block):
    """Constant coefficients on the columns that `values(rows)` gives.

    `shrunk` names ridge penalties, each with the columns that it pulls towards zero.
    """

    def __init__(
        self,
        term: Term,
        labels: Sequence[str],
        values: Callable[[Rows], Floats | Sparse],
        context: Context,
        shrunk: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        self.term, self._values = term, values
        shrunk = {name: np.array(columns, dtype=int) for name, columns in (shrunk or {}).items()}  # type: ignore[misc]
        self._kept = np.ones(len(labels), dtype=bool)
        for name, columns in shrunk.items():
            self._kept[columns] = getattr(term, name) != math.inf
        self.labels = tuple(label for label, kept in zip(labels, self._kept, strict=True) if kept)
        self._shrunk = {
            name: (np.cumsum(self._kept) - 1)[columns]
            for name, columns in shrunk.items()
            if len(columns) and getattr(term, name) not in (0, math.inf)
        }
        self.penalty_names = tuple(self._shrunk)
        touched = self.columns(context.rows).tocoo()
        self.keys = np.full(len(self.labels), -math.inf)
        np.maximum.at(self.keys, touched.col, context.rows.time[touched.row])

    def columns(self, rows: Rows) -> Sparse:
        values = self._values(rows)
        matrix = values if isinstance(values, sparse.csr_array) else from_dense(np.nan_to_num(values))
        return matrix if self._kept.all() else matrix[:, self._kept]

    def penalty(self, name: str, norm: int = 2) -> Sparse:
        columns = self._shrunk[name]
        return from_slots(columns[:, None], np.ones((len(columns), 1)), self.size)
