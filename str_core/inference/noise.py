"""The noise that future rows will have, as the fit's own remainder shows it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtr, stdtrit

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.rows import Rows
from str_core.estimators.base import Estimate
from str_core.inference.phases import step_in_cycle, whole_cycles
from str_core.inference.widening import for_future_shocks, for_recent_noise, unrepeated_variance
from str_core.regression.problem import Problem
from str_core.robust.spread import Driver, Spread
from str_core.seasons.cycles import phase

# Saved fits hold their tails at these points, so a change needs a new format.
NORMAL_QUANTILES = np.arange(1, 17) / 4
# An empirical quantile gets as much weight as the theoretical one when this many rows lie beyond it.
ROWS_TO_TRUST_A_TAIL = 3
FEWEST_BLOCK_ROWS = 4
# A spike counts as at most this many times the largest other remainder, since it may be a typo.
FARTHEST_SPIKE = 3.0
FEWEST_IDLE_TURNS, IDLE_BY_CHANCE = 4, 1e-4


@dataclass(frozen=True, eq=False)
class Noise:
    spread: Spread
    """How the spread varies with the phases of the model's cycles."""
    mean_spread: float
    """Its root mean square over the fitted rows."""
    tails: Floats
    """(2, 16): the ratios of the lower and upper quantiles to the normal ones at `NORMAL_QUANTILES`."""
    of_counts: bool
    """Whether the values are sparse counts, whose bounds come from a count distribution instead."""
    idle: tuple[tuple[int, ...], ...]
    """For each cycle, the steps at which the value has always been zero, as on a day when a shop is shut."""
    widening: float = 1.0
    """The factor on a forecast's error for shocks to come, and for noise that has lately grown."""

    @classmethod
    def learn(cls, problem: Problem, estimate: Estimate, values: Floats, of_counts: bool) -> "Noise":
        """Spikes count too, since the future will have such rows as well. A run of them counts once."""
        used, drivers, steps = problem.shared_if_short("places", lambda: _places(problem))
        residuals = ((problem.y - problem.matrix @ estimate.coefficients) * np.sqrt(problem.weights))[used]
        is_kept = estimate.weights[used] > 0
        farthest = FARTHEST_SPIKE * np.abs(residuals[is_kept]).max()
        residuals = np.clip(residuals, -farthest, farthest)
        spread, factors = Spread(()), np.ones(len(used))
        if drivers:
            block = max(round(2 * estimate.remainder.long_run_variance()), FEWEST_BLOCK_ROWS)
            spread = Spread.estimate(residuals, drivers, block)
            factors = spread.at(drivers)
        mean_spread = float(np.sqrt(np.mean(factors**2)))
        freedom = max(len(used) - estimate.edf, 1.0)
        tails = np.tile(stdtrit(freedom, ndtr(NORMAL_QUANTILES)), (2, 1))
        if deviation := np.sqrt(np.mean(residuals[is_kept] ** 2)):
            standard, beyond = residuals / deviation / factors * mean_spread, ndtr(-NORMAL_QUANTILES)
            ordered = np.sort(standard[is_kept | np.append(True, is_kept[:-1])])
            shares = np.arange(len(ordered)) / max(len(ordered) - 1, 1)
            seen = np.array([-np.interp(beyond, shares, ordered), np.interp(1 - beyond, shares, ordered)])
            trust = beyond * len(used) / (beyond * len(used) + ROWS_TO_TRUST_A_TAIL)
            tails = np.maximum.accumulate(np.maximum(tails + trust * (seen - tails), 0), axis=1)
        idle = tuple(_idle_steps(one, values[used]) for one in steps)
        ratios = np.hypot(tails / NORMAL_QUANTILES, np.sqrt(unrepeated_variance(problem, estimate)))
        widening = for_future_shocks(len({shock.start for shock in problem.shocks}), len(used))
        if estimate.solution is not None and not of_counts:
            # The first rows of louder noise are taken for spikes, so the short ones count here.
            pulls, is_short = estimate.solution.standard_pulls[used], maximum_filter1d(is_kept, 3)
            as_pulls = residuals * pulls[is_kept].std() / (deviation or 1.0)
            errors = np.where(is_kept, pulls, as_pulls) / factors
            widening *= for_recent_noise(errors[is_short], float(errors[is_kept].std()))
        return cls(spread, mean_spread, ratios, of_counts, idle, widening)

    def to_plain(self) -> dict[str, Any]:
        curves = [[centres.tolist(), logs.tolist()] for centres, logs in self.spread.curves]
        return vars(self) | {"spread": curves, "tails": self.tails.tolist()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Noise":
        spread = Spread(tuple((np.array(centres), np.array(logs)) for centres, logs in plain["spread"]))
        return cls(
            spread,
            plain["mean_spread"],
            np.array(plain["tails"]),
            plain["of_counts"],
            tuple(map(tuple, plain["idle"])),
            plain.get("widening", 1.0),
        )

    def is_idle(self, problem: Problem, rows: Rows) -> Bools:
        is_idle = np.zeros(len(rows), dtype=bool)
        for cycle, steps in zip(whole_cycles(problem), self.idle, strict=True):
            is_idle |= np.isin(step_in_cycle(cycle, rows), steps)
        return is_idle

    def factors(self, problem: Problem, rows: Rows, quantile: float | Floats) -> Floats:
        """(2, rows): the lower and upper margins, relative to the normal margin at this `quantile`."""
        return np.reshape(self._tail_factors(quantile), (2, -1)) * self._spread_at(problem, rows)

    def shaped(self, problem: Problem, rows: Rows, scores: Floats) -> Floats:
        """Give this noise's spread and tails to standard normal `scores` of shape (rows, paths)."""
        factors = np.where(scores < 0, *self._tail_factors(np.abs(scores)))
        return scores * factors * self._spread_at(problem, rows)[:, None]

    def _tail_factors(self, quantiles: float | Floats) -> list[Any]:
        return [np.interp(quantiles, NORMAL_QUANTILES, side) for side in self.tails]

    def _spread_at(self, problem: Problem, rows: Rows) -> Floats:
        drivers = _drivers(problem, rows)
        return self.spread.at(drivers) / self.mean_spread if drivers else np.ones(len(rows))


def _places(problem: Problem) -> tuple[Ints, list[Driver], list[Ints]]:
    """The fitted rows in order of time, with their phase and their step in each cycle."""
    used = np.flatnonzero(problem.weights > 0)
    used = used[np.argsort(problem.rows.time[used], kind="stable")]
    rows = problem.rows.take(used)
    return used, _drivers(problem, rows), [step_in_cycle(cycle, rows) for cycle in whole_cycles(problem)]


def _drivers(problem: Problem, rows: Rows) -> list[Driver]:
    return [Driver(phase(cycle, rows), cyclic=True) for cycle in whole_cycles(problem)]


def _idle_steps(steps: Ints, values: Floats) -> tuple[int, ...]:
    if values.all():
        return ()
    counts, zeros = np.bincount(steps), np.bincount(steps, values == 0)
    always = (zeros == counts) & (counts >= FEWEST_IDLE_TURNS)
    # Where zeros are common at the other steps too, a run of them may be chance.
    elsewhere = (zeros[~always].sum() + 1) / (counts[~always].sum() + 1)
    return tuple(np.flatnonzero(always & (len(counts) * elsewhere**counts < IDLE_BY_CHANCE)).tolist())
