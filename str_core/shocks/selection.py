"""Choosing the shocks of a series at given λs, by how far each lowers the model's own misfit.

With the misfit y'Cy, a free column x lowers it by (x'Cy)² / x'Cx. Each round tests some proposals exactly,
keeps those that gain more than they cost, and proposes variants of them to the next round.
"""

from collections.abc import Sequence, Set
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from str_core.base.arrays import Bools, Floats, Ints, runs_of
from str_core.data.rate_noise import Chance
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_like
from str_core.regression.system import MOST_OMITTED, System
from str_core.robust.outlyingness import Scales, quantile_scale
from str_core.selection.reml import residual_freedom
from str_core.shocks import costs
from str_core.shocks.durations import Durations
from str_core.shocks.proposals import Proposer, declared_starts
from str_core.shocks.recurrence import Recurrence
from str_core.shocks.stepwise import Subset
from str_core.terms.shocks import Shock, columns_of

# A shock that gains this many times its cost may get a course of its own, out of further shapes.
BEYOND_DOUBT = 2.0
# Shocks that are fewer steps apart can stand in for each other.
NEARBY = 3
# A proposal's rough score must reach this share of the threshold's root.
SHORTLISTED = 0.7
# A round adds only what gains this share of the best. The rest may be side effects of a misshapen shock.
ADDED_TOGETHER = 0.1
# One that gains less than this share of its cost is not tested again.
FAR_SHORT = 0.7
# Under a remainder with more autocorrelation, a row beside a jump has half of that jump's gain as a spike.
PERSISTENT = 0.5
MOST_ROUNDS, MOST_LEVEL_SHOCKS, MOST_RECOVERIES = 12, 24, 2
# The columns that are tested in one round have at most about this many entries.
MOST_ENTRIES = 2_000_000
# If more than this share of the rows were spikes, they would be the noise.
MOST_ASIDE = 1 / 3


class Selection(NamedTuple):
    shocks: list[Shock]
    """Those that move the level."""
    sizes: Floats
    aside: Bools
    """The data rows of the spikes."""
    recoveries: Sequence[Shock] = ()
    """Slides that could follow whatever came after the largest shocks."""
    share: float = 0.0
    """The share of the misfit that the shocks account for."""

    @classmethod
    def nothing(cls, rows: int) -> "Selection":
        return cls([], np.zeros(0), np.zeros(rows, dtype=bool))

    @property
    def is_nothing(self) -> bool:
        return not (self.shocks or self.aside.any())

    def is_like(self, other: "Selection") -> bool:
        return set(self.shocks) == set(other.shocks) and np.array_equal(self.aside, other.aside)


def select_shocks(
    whole: Solution,
    threshold: float,
    leniency: float,
    chance: Chance | None,
    *,
    moves_level: bool,
    start: Sequence[Shock] = (),
) -> Selection:
    """Choose the shocks at the λs of this solution, trying those in `start` first.

    `threshold` is the least gain in variances of the noise, and a step needs the share `leniency` of it.
    """
    problem, aside = whole.system.problem, np.zeros(len(whole.system.problem.y), dtype=bool)
    selector_for = partial(
        _Selector, threshold=threshold, leniency=leniency, chance=chance, moves_level=moves_level
    )
    selector = selector_for(whole)
    found = selector.select(start)
    if edges := selector.steps_for_long_runs(found):
        selector = selector_for(whole)
        found = selector.select([*found.shocks, *edges])
    while (more := aside | found.aside).any():
        if whole.system.remainder.merges_repeats:
            more = aside | _with_their_times(whole, found.aside)
        kept = problem.with_weights(problem.weights * ~more)
        if more.sum() > MOST_ASIDE * np.count_nonzero(problem.weights) or kept.dependence():
            found = found._replace(aside=aside)
            break
        if selector.is_complete:
            found = found._replace(aside=more)
            break
        aside, solution = more, solve_like(whole, System.of(kept, whole.remainder))
        selector = selector_for(solution)
        found = selector.select(found.shocks)
    return found._replace(share=1 - selector.misfit / max(whole.penalised_misfit, 1e-300))


def _with_their_times(solution: Solution, aside: Bools) -> Bools:
    """The remainder sees only the mean of rows that share a time. Blame those that lie furthest out."""
    problem = solution.system.problem
    if solution.system.precision.selected is not None:
        return aside
    times = np.unique(problem.rows.ticks, return_inverse=True)[1]
    fitted = problem.matrix @ solution.coefficients[: problem.design.size]
    sizes, largest = np.abs(problem.y - fitted) * (problem.weights > 0), np.zeros(len(times))
    np.maximum.at(largest, times, sizes)
    return np.isin(times, times[aside]) & (problem.weights > 0) & (sizes >= largest[times] / 2)


def _is_near(shock: Shock, others: Sequence[Shock]) -> bool:
    return any(other.start - NEARBY < shock.end and shock.start < other.end + NEARBY for other in others)


class _Selector:
    """Arrays have an entry for each fitted row of the `solution`, in order of time."""

    def __init__(
        self, solution: Solution, threshold: float, leniency: float, chance: Chance | None, moves_level: bool
    ) -> None:
        self._solution, problem = solution, solution.system.problem.with_chance(chance)
        self._threshold, self._leniency, self._scales = threshold, leniency, Scales.of(problem)
        self._rows, ticks = self._scales.observed.rows, self._scales.observed.ticks
        # Rows that share a time are put just apart, so that a spike can be one of them.
        self._ticks = ticks + 1e-7 * (np.arange(len(ticks)) - np.searchsorted(ticks, ticks))
        self._proposer = Proposer(
            self._ticks,
            Durations.of(problem.rows.clock),
            declared_starts(problem, self._rows),
            moves_level=moves_level,
        )
        precision = solution.system.precision
        is_same = precision.selected is not None and np.array_equal(precision.selected, self._rows)
        self._gather = None if is_same else precision.gather[:, self._rows]
        self._own_pulls = self._from_grid(solution.weighted_residuals)
        self._roots = np.sqrt(self._from_grid(solution.precision_diagonal))
        self._pulls, self.misfit = self._own_pulls, solution.penalised_misfit
        """Cy and y'Cy, given the chosen shocks."""
        self._chosen: list[Shock] = []
        self._sizes = np.zeros(0)
        self._pulls_of: dict[Shock, Floats] = {}
        self._beyond_doubt: set[float] = set()
        """The starts of such shocks."""
        self._residuals = self._from_grid(solution.residuals)
        self._least = costs.least_deviation(problem.values[self._rows], self._residuals, problem.scale)
        self._tried: set[Shock] = set()
        # λs that are bent have a remainder that is bent too.
        correlation = solution.remainder.neighbour_correlation() if leniency == 1 else 0.0
        self._least_of_shapes = costs.of_persistence(correlation) / threshold
        self._of_shapes = self._factor_of_shapes(self._pulls / self._roots)

    @property
    def is_complete(self) -> bool:
        """False if the choice should go on without the rows of its spikes.

        They may be too many for one round. Or a run of them was given one height, which leaves side effects.
        """
        spikes = [shock for shock in self._chosen if shock.kind == "spike"]
        is_exact = len(spikes) == len(self._chosen) or all(spike.is_one_row for spike in spikes)
        return is_exact and max(len(spikes), len(self._crowd)) <= MOST_OMITTED

    def steps_for_long_runs(self, found: Selection) -> list[Shock]:
        """Steps into and out of each stretch of spikes that is longer than one spike may be."""
        return self._proposer.steps_around(runs_of(found.aside[self._rows]))

    def select(self, start: Sequence[Shock]) -> Selection:
        """The shocks in `start` are tried first."""
        changed = list(start)
        if start:
            self._take(*self._subset(changed, len(start)))
        if len(self._crowd) > MOST_OMITTED:
            return self._selection(self._crowd)
        for _ in range(MOST_ROUNDS):
            changed = self._round(changed)
            if sum(shock.kind == "spike" for shock in self._chosen) > MOST_OMITTED:
                return self._selection([])
            if not changed:
                break
        # A shock must also stand out from the plain variance of what is left.
        while self._chosen:
            pool, subset = self._subset(self._chosen, len(self._chosen))
            subset.prune(self._costs(pool, self._spread(unmasked=False))[1])
            self._take(pool, subset)
            if len(self._chosen) == len(pool):
                break
        return self._selection([])

    @cached_property
    def _heights(self) -> Floats:
        """How far each row stands out of the rows around it. Their median follows a step or a longer run."""
        return np.abs(self._residuals - median_filter(self._residuals, 5, mode="mirror")) * self._roots

    @cached_property
    def _crowd(self) -> list[int]:
        """The rows that stand out alone. If they are many, their rough scores get no exact test."""
        if len(self._rows) < MOST_OMITTED / MOST_ASIDE:
            return []
        errors, least = np.abs(self._pulls / self._roots), self._threshold**0.5
        if np.count_nonzero(errors > SHORTLISTED * least * quantile_scale(errors)) <= MOST_OMITTED:
            return []
        spread = self._scales.beyond_chance(self._spread(unmasked=True))
        rows = np.flatnonzero(np.minimum(errors, self._heights) > least * spread)
        return rows[~self._recurrence.of_rows(rows, self._pulls)].tolist()

    def _round(self, changed: Sequence[Shock]) -> list[Shock]:
        """Improve the choice, and return the shocks that are new in it or newly beyond doubt."""
        spread, before = self._spread(unmasked=True), self._chosen
        proposed, variants = self._candidates(spread, changed)
        pool, subset = self._subset([*before, *variants, *proposed], len(before))
        # A shock that makes up half of the misfit has leaked into every measure of the spread.
        highest = max(self.misfit / 2, self._threshold * self._least**2)
        lowest = min(costs.OF_A_STEP * self._leniency * self._threshold * spread.min() ** 2, highest)
        if not pool or not (before or subset.gains.max() > lowest):
            return []
        full, lowered = np.minimum(self._costs(pool, spread), highest)
        barred = self._barred(pool, subset, lowered, set(variants))
        full[barred] = lowered[barred] = np.inf
        self._tried.update(pool[place] for place in np.flatnonzero(subset.gains < FAR_SHORT * lowered))
        may_add, gains = self._may_add(pool, subset.gains), subset.gains * ~subset.chosen
        subset.improve(lowered, full, may_add, ADDED_TOGETHER * (gains * (may_add & (gains > lowered))).max())
        if len(before) > 1:
            # Two shocks may together stand in for one that is in the pool only now.
            afresh, fewer = subset.emptied(), int(subset.chosen.sum()) - 1
            afresh.improve(full, full, may_add | subset.chosen, 0.0, most=fewer)
            subset = afresh if afresh.loss(full) < subset.loss(lowered) else subset
        is_strong = subset.chosen & (subset.gains > BEYOND_DOUBT * full / self._leniency)
        strong = [pool[place] for place in np.flatnonzero(is_strong) if pool[place].kind != "spike"]
        newly_strong = [shock for shock in strong if shock.start not in self._beyond_doubt]
        self._beyond_doubt.update(shock.start for shock in strong)
        self._take(pool, subset)
        return [shock for shock in self._chosen if shock not in before] + newly_strong

    def _candidates(self, spread: Floats, changed: Sequence[Shock]) -> tuple[list[Shock], list[Shock]]:
        """New proposals, and variants of the chosen shocks that lie near one that has just `changed`."""
        proposer, least = self._proposer, SHORTLISTED * self._threshold**0.5
        variants: dict[Shock, None] = {}
        for shock in self._chosen:
            if _is_near(shock, changed):
                neighbours = sorted(self._chosen, key=lambda other: abs(other.start - shock.start))[1:4]
                variants |= dict.fromkeys(proposer.variants(shock, neighbours))
                if shock.start in self._beyond_doubt:
                    variants |= dict.fromkeys(proposer.recoveries(shock))
        of_shapes = least * (self._leniency * self._of_shapes) ** 0.5
        proposed = proposer.at_the_ends() + proposer.strongest(
            self._pulls, spread * self._roots, least, of_shapes
        )
        # A proposal that has failed needs another test only if something near it has changed.
        proposed = [
            one for one in dict.fromkeys(proposed) if one not in self._tried or _is_near(one, changed)
        ]
        room = max(MOST_ENTRIES // len(spread) // 2, 6)
        return (
            [shock for shock in proposed if shock not in variants and shock not in self._pulls_of][:room],
            [shock for shock in variants if shock not in self._pulls_of][:room],
        )

    def _barred(self, pool: Sequence[Shock], subset: Subset, lowered: Floats, variants: Set[Shock]) -> Bools:
        """The candidates that are part of a season, or that only lie beside a jump of the remainder."""
        barred, gains = np.zeros(len(pool), dtype=bool), subset.gains
        is_variant = np.array([shock in variants for shock in pool])
        # What a variant describes has been taken out of the present pulls.
        for tested, pulls in ((is_variant, self._own_pulls), (~is_variant & (gains > lowered), self._pulls)):
            if len(places := np.flatnonzero(tested & ~subset.chosen)):
                barred[places] = self._recurrence.of_shocks(
                    [pool[place] for place in places.tolist()], pulls, self._pulls
                )
        if self._solution.remainder.neighbour_correlation() > PERSISTENT:
            is_lone = np.array([shock.is_one_row for shock in pool]) & ~subset.chosen
            # In the last row a jump and a spike are the same thing, and the forecast weighs the two.
            is_lone &= self._rows_of(pool) < len(self._rows) - 1
            barred |= is_lone & (4 * self._heights[self._rows_of(pool)] ** 2 < gains)
        return barred

    @cached_property
    def _recurrence(self) -> Recurrence:
        return Recurrence(self._solution.system.problem, self._rows, self._ticks)

    def _may_add(self, pool: Sequence[Shock], gains: Floats) -> Bools:
        is_full = sum(shock.kind != "spike" for shock in self._chosen) >= MOST_LEVEL_SHOCKS
        may_add = np.array([shock.kind == "spike" or not is_full for shock in pool])
        if self._leniency < 1:
            # What is far smaller than the shocks that bent the λs may only be the misfit of those λs.
            is_large = gains >= ADDED_TOGETHER * (self._solution.penalised_misfit - self.misfit)
            may_add &= is_large | [shock.is_one_row for shock in pool]
        return may_add

    def _costs(self, pool: Sequence[Shock], spread: Floats) -> Floats:
        """(2, shocks): what each costs alone, and what it costs if it is a further shape of a course."""
        firsts = {one.start: one for one in reversed(self._chosen) if one.kind != "spike"}
        firsts = {start: shock for start, shock in firsts.items() if start in self._beyond_doubt}
        full = costs.shape_factors(pool, self._leniency, self._of_shapes)
        is_further = [shock.kind != "spike" and firsts.get(shock.start, shock) != shock for shock in pool]
        lowered = np.where(
            is_further, np.minimum(full, costs.OF_A_COURSE * costs.of_length(len(spread))), full
        )
        variances = np.maximum(spread[self._rows_of(pool)] ** 2, self._variances_of_chance(pool))
        return np.array([full, lowered]) * self._threshold * variances

    def _variances_of_chance(self, pool: Sequence[Shock]) -> Floats | float:
        """For a rate, the least variance of each shock's rows. Those with most say in its size count most."""
        if self._scales.chance is None:
            return 0.0
        shares = columns_of(pool, self._ticks).T ** 2 * self._scales.observed.given
        return self._scales.chance.of_means(shares) ** 2

    def _factor_of_shapes(self, errors: Floats) -> float:
        """The tails of a rate's quiet rows are allowed for row by row, so they do not count here."""
        if (chance := self._scales.chance) is not None:
            errors = errors[~chance.is_coarse]
        return max(costs.of_shapes(errors) if len(errors) > 1 else 1.0, self._least_of_shapes)

    def _rows_of(self, shocks: Sequence[Shock]) -> Ints:
        return np.minimum(
            np.searchsorted(self._ticks, [shock.start for shock in shocks]), len(self._ticks) - 1
        )

    def _spread(self, *, unmasked: bool) -> Floats:
        """The noise's standard deviation at each row.

        Shocks that have yet to be chosen hide each other in it, unless it is `unmasked`.
        """
        freedom = max(residual_freedom(self._solution.system) - len(self._chosen), 1)
        relative = costs.relative_spread(self._pulls / self._roots, self._scales, unmasked=unmasked)
        return np.maximum(relative * np.sqrt(max(self.misfit, 0) / freedom), self._least)

    def _subset(self, pool: list[Shock], chosen: int) -> tuple[list[Shock], Subset]:
        """The regression on these shocks, with the first so many of them `chosen`."""
        columns = columns_of(pool, self._ticks)
        if unknown := [place for place, shock in enumerate(pool) if shock not in self._pulls_of]:
            pulls = self._from_grid(self._solution.pulls_of(self._on_grid(columns.T[unknown].T)))
            self._pulls_of |= {pool[place]: own for place, own in zip(unknown, pulls.T.copy(), strict=True)}
        gram = np.array([self._pulls_of[shock] for shock in pool]).reshape(columns.T.shape) @ columns
        # A shock that the model's own terms can make, such as a declared step, has next to no information.
        is_new = gram.diagonal() > 1e-8 * (self._roots**2 @ columns**2)
        subset = Subset((gram + gram.T)[np.ix_(is_new, is_new)] / 2, (self._own_pulls @ columns)[is_new])
        for place in range(np.count_nonzero(is_new[:chosen])):
            if subset.is_new(place):
                subset.toggle(place)
        return [shock for shock, new in zip(pool, is_new, strict=True) if new], subset

    def _take(self, pool: list[Shock], subset: Subset) -> None:
        self._chosen, self._sizes = [pool[place] for place in np.flatnonzero(subset.chosen)], subset.sizes
        # The copies let go of the other columns.
        self._pulls_of = {shock: self._pulls_of[shock].copy() for shock in self._chosen}
        pulls = np.array(list(self._pulls_of.values())).reshape(-1, len(self._ticks))
        self._pulls = self._own_pulls - self._sizes @ pulls
        self.misfit = self._solution.penalised_misfit - subset.gain
        if any(are_lone := [shock.is_one_row for shock in self._chosen]):
            errors = (self._own_pulls - (self._sizes * are_lone) @ pulls) / self._roots
            self._of_shapes = self._factor_of_shapes(errors)

    def _selection(self, crowd: Sequence[int]) -> Selection:
        aside = np.zeros(len(self._solution.system.problem.y), dtype=bool)
        aside[self._rows[list(crowd)]] = True
        for spike in (shock for shock in self._chosen if shock.kind == "spike"):
            aside[self._rows[columns_of([spike], self._ticks)[:, 0] > 0]] = True
        places = [place for place, shock in enumerate(self._chosen) if shock.kind != "spike"]
        shocks, sizes = [self._chosen[place] for place in places], self._sizes[places]
        largest = [shocks[place] for place in np.argsort(-np.abs(sizes))]
        largest = [shock for shock in largest if shock.start in self._beyond_doubt][:MOST_RECOVERIES]
        return Selection(
            shocks, sizes, aside, [one for shock in largest for one in self._proposer.recoveries(shock)]
        )

    def _on_grid(self, columns: Floats) -> Floats:
        return np.ascontiguousarray(columns) if self._gather is None else self._gather @ columns

    def _from_grid(self, values: Floats) -> Floats:
        return values if self._gather is None else self._gather.T @ values
