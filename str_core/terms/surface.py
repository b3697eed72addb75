"""A covariate times a surface on time knots and season nodes, read by linear interpolation.

The trend, the seasonal components and covariates with changing coefficients are all of this kind.
Coefficients run knot by knot.
"""

import math
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from str_core.base.arrays import Floats, Ints, Sparse, from_dense, from_slots, kronecker, to_slots
from str_core.base.draws import Draws
from str_core.data.rows import Rows
from str_core.linalg.determinants import GeneralSum, PenaltySum, SeparateSum
from str_core.seasons.cycles import Season
from str_core.terms.axes import DERIVATIVES, TimeAxis, season_axis
from str_core.terms.base import Block, Continuation, Grid, Prior, Term
from str_core.terms.continuation import continue_surface, draw_changes
from str_core.terms.lattice import Lattice
from str_core.terms.waves import Waves, seasonal_waves

# Up to this many knots, a dense eigendecomposition along time costs less than the sweeps that it replaces.
EIGEN_KNOTS = 600
# A pattern is taken to be fixed until the data shows that it changes.
STEADY_PATTERN = Prior(14.0, 5.0, second_start=4.0)


class SurfaceBlock(Block):
    def __init__(
        self, term: Term, time: TimeAxis, season: Season | None = None, copies: tuple[int, ...] = ()
    ) -> None:
        self.term, self.time, self.season = term, time, season
        self.nodes = season_axis(season and season.graph, copies)
        knots, self._lattice = time.knots, Lattice.of(time, self.nodes)
        self.grid = Grid(tuple(knots.tolist()), time.span, copies)
        if len(knots) > 1:
            slack = 1e-9 * time.span
            self.span = (knots[0] - slack, knots[-1] + slack)
            self.extent = self.span if time.data_end is None else (self.span[0], time.data_end + slack)
        names = [name for name in term.penalty_names if name in DERIVATIVES]
        self._infinite = {name for name in names if getattr(term, name) == math.inf}
        self._restriction = self._null_basis(self._infinite) if self._infinite else None
        full_keys = np.repeat(np.append(knots[1:], math.inf), self.nodes.size)
        if self._restriction is None:
            self.keys = full_keys
        else:
            entries = self._restriction.tocoo()
            self.keys = np.full(entries.shape[1], -math.inf)
            np.maximum.at(self.keys, entries.col, full_keys[entries.row])
        self.penalty_names = tuple(
            name
            for name in names
            if getattr(term, name) != 0 and self._nullity(self._infinite | {name}) < self.size
        )

    def _null_factors(self, names: Collection[str]) -> tuple[Floats, Floats]:
        """The patterns that these penalties leave free to be present, and those left free to change."""
        patterns = self.nodes.kernel(2) if "ss" in names else np.eye(self.nodes.size)
        return patterns, self.nodes.kernel(1) if "st" in names else patterns

    def _nullity(self, names: Collection[str]) -> int:
        present, changing = self._null_factors(names)
        changes = len(self.time.knots) - 1
        return present.shape[1] + changing.shape[1] * (min(changes, 1) if "tt" in names else changes)

    def _null_basis(self, names: Collection[str]) -> Sparse:
        present, changing = self._null_factors(names)
        if "tt" not in names and present.shape == changing.shape:
            return kronecker(sparse.eye_array(len(self.time.knots), format="csr"), from_dense(present))
        steady = kronecker(self.time.constant(), from_dense(present))
        if changing.size == 0:
            return steady
        moving = kronecker(self.time.changes(linear="tt" in names), from_dense(changing))
        return sparse.hstack([steady, moving], format="csr")

    def _restricted(self, matrix: Sparse) -> Sparse:
        return matrix if self._restriction is None else matrix @ self._restriction

    def penalty(self, name: str, norm: int = 2) -> Sparse:
        return self._restricted(self._lattice.penalty(name, norm))

    @cached_property
    def _null_space(self) -> Sparse:
        if self._nullity(names := self._infinite | set(self.penalty_names)) == 0:
            return sparse.csr_array((self.size, 0))
        basis = self._null_basis(names)
        if self._restriction is None:
            return basis
        normal = sparse.csc_array(self._restriction.T @ self._restriction)
        within = spsolve(normal, sparse.csc_array(self._restriction.T @ basis))
        return sparse.csr_array(within.reshape(self.size, -1))

    def null_space(self) -> Sparse:
        return self._null_space

    def search_start(self, name: str) -> float:
        """Start a little more flexible than the optima of real series. More nodes need more smoothing."""
        if name == "ss":
            return 3 * math.log(self.nodes.size / 11) - 3
        # With only a few turns, a search from a flexible pattern can end where the pattern and the trend
        # cancel each other.
        return 9.0 if name == "st" and len(self.time.knots) <= 3 else 4.0

    def prior(self, name: str) -> Prior:
        return STEADY_PATTERN if name == "st" else super().prior(name)

    def penalty_sum(self) -> PenaltySum:
        if self._is_kronecker_sum:
            return self._lattice.sum_of_ss_and_st
        penalties = [self.penalty(name) for name in self.penalty_names]
        if len(penalties) == 1:
            return SeparateSum(penalties, [self.size - self.null_space().shape[1]])
        return GeneralSum(penalties, self.null_space(), self.keys)

    @property
    def _is_kronecker_sum(self) -> bool:
        simple = self.penalty_names == ("ss", "st") and self._restriction is None
        return simple and len(self.time.knots) <= EIGEN_KNOTS and self.nodes.kernel(1).size == 0

    def waves(self, rows: Rows, time_per_row: float) -> Waves | None:
        is_fixed = len(self.time.knots) == 1 and self.penalty_names == ("ss",)
        if self.season is None or not self.season.graph.is_even_circle:
            return None
        if not (is_fixed or self._is_kronecker_sum) or np.any(self.term.values(rows) != 1):
            return None
        positions = np.nan_to_num(self.season.positions(rows))
        return seasonal_waves(self.time, self.nodes, rows.time, positions, time_per_row)

    def _patterns(self, rows: Rows) -> tuple[Ints, Floats]:
        """For each row, the patterns that it touches and its weights on them."""
        if (season := self.season) is None:
            return np.zeros((len(rows), 1), dtype=np.int32), np.ones((len(rows), 1))
        key = (self.term.whole_cycle or season.positions, self.nodes)
        return rows.remembered(key, lambda: self._patterns_at(season, season.positions(rows)))

    def _patterns_at(self, season: Season, positions: Floats) -> tuple[Ints, Floats]:
        return to_slots(season.graph.interpolation(positions) @ self.nodes.basis)

    def columns(self, rows: Rows) -> Sparse:
        return self._surface_at(rows, np.nan_to_num(self.term.values(rows)))

    def columns_due_to_holidays(self, rows: Rows) -> Sparse | None:
        if self.season is None or self.season.ordinary_positions is None:
            return None
        ordinary = self._patterns_at(self.season, self.season.ordinary_positions(rows))
        return self.columns(rows) - self._surface_at(rows, np.nan_to_num(self.term.values(rows)), ordinary)

    def _surface_at(
        self, rows: Rows, multiplier: Floats, patterns: tuple[Ints, Floats] | None = None
    ) -> Sparse:
        knots = self.time.knots
        places, values = patterns or self._patterns(rows)
        values = values * (multiplier * ~self.is_outside(rows))[:, None]
        if len(knots) > 1:
            left, fraction = self.time.locate(rows.time)
            # Rounding must not couple a row that sits on a knot to the next knot.
            fraction = np.where(np.abs(fraction - 0.5) > 0.5 - 1e-11, np.round(fraction), fraction)
            places = places + left * self.nodes.size
            places = np.hstack([places, places + self.nodes.size])
            values = np.hstack([values * (1 - fraction), values * fraction])
        return self._restricted(from_slots(places, values, len(knots) * self.nodes.size))

    def node_values(self) -> Sparse:
        return self._restricted(self._lattice.node_values)

    def describe_size(self) -> str:
        knots = "fixed" if len(self.time.knots) == 1 else f"{len(self.time.knots)} knots"
        return knots if self.season is None else f"{knots} × {len(self.season.graph.nodes)} nodes"

    def coefficient_at(self, rows: Rows, lambdas: Mapping[str, float]) -> Continuation:
        active = self.term.is_active(rows).astype(float)
        beyond = self._surface_beyond(rows, active, lambdas)
        return Continuation(self._surface_at(rows, active) + beyond.columns, beyond.variance)

    def continuation(self, rows: Rows, lambdas: Mapping[str, float]) -> Continuation:
        return self._surface_beyond(rows, np.nan_to_num(self.term.values(rows)), lambdas)

    def _surface_beyond(self, rows: Rows, multiplier: Floats, lambdas: Mapping[str, float]) -> Continuation:
        patterns = self._patterns_beyond(rows, multiplier)
        columns, variance = continue_surface(self.time, self.nodes, self._all(lambdas), rows.time, patterns)
        return Continuation(self._restricted(columns), variance)

    def draw_changes(
        self, rows: Rows, lambdas: Mapping[str, float], damping: float | None, draws: Draws
    ) -> Floats:
        if not self.is_outside(rows).any():
            return super().draw_changes(rows, lambdas, damping, draws)
        patterns = self._patterns_beyond(rows, np.nan_to_num(self.term.values(rows)))
        return draw_changes(self.time, self.nodes, self._all(lambdas), rows.time, patterns, draws)

    def _patterns_beyond(self, rows: Rows, multiplier: Floats) -> Sparse:
        places, values = self._patterns(rows)
        return from_slots(places, values * (multiplier * self.is_outside(rows))[:, None], self.nodes.size)

    def _all(self, lambdas: Mapping[str, float]) -> dict[str, float]:
        return dict.fromkeys(self._infinite, math.inf) | dict(lambdas)
