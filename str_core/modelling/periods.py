"""The cycles that the data shows: its spectrum and the calendar propose them, and trial fits decide."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.inference.likelihood import aic
from str_core.inference.state import FittedState
from str_core.modelling.model import Model, Trial, TrialFitter
from str_core.seasons import cycles
from str_core.seasons.cycles import Cycle
from str_core.seasons.spectrum import propose_periods
from str_core.terms.wandering import WanderingTrend

# The fall in the AIC that a cycle must bring. A guess needs more, because its length was picked to suit the
# data.
LEAST_GAIN, LEAST_GAIN_OF_A_GUESS = 6.0, 16.0
MOST_CYCLES = 4
TREND_INTERVALS = 200
# Undated rows are often days.
UNDATED_YEAR = 365.25


def found_cycles(
    sample: Sample, included: Rows, model_with: Callable[[Sequence[Cycle]], Model], estimate: TrialFitter
) -> list[Cycle]:
    """Try the proposed cycles and the usual calendar ones, as far as the `included` rows support them."""
    clock, span = sample.rows.clock, float(np.ptp(sample.rows.time[~np.isnan(sample.values)]))

    def fit_with(tried: Sequence[Cycle]) -> Trial:
        """The trend's defaults depend on the cycles, so they are fixed for a fair test."""
        trend, *others = (model := model_with(tried)).terms
        assert isinstance(trend, WanderingTrend)
        trend = replace(trend, spacing=max(clock.unit, span / TREND_INTERVALS), slope_lifetime=span)
        return estimate(replace(model, terms=[trend, *others]))

    def score(trial: Trial) -> float:
        scale, dispersion = trial.model.scale, trial.model.dispersion
        return aic(FittedState(sample, trial.problem, trial.estimate, scale, dispersion=dispersion), 0)

    bare = fit_with([])
    problem, used = bare.problem, bare.problem.weights > 0
    names = {_rows_per_turn(name, clock): name for name in cycles.CALENDAR_DAYS if clock.has_calendar}
    names = {rows: name for rows, name in names.items() if rows >= 2}
    periods, guess = propose_periods(
        problem.rows.open_steps[used], problem.y[used], [*names] or [UNDATED_YEAR]
    )

    def as_cycle(rows: float) -> Cycle:
        return names.get(rows) or float(f"{rows * clock.unit:.7g}")

    usual = cycles.USUAL_CYCLES if clock.has_calendar else ()
    margins = dict.fromkeys([*map(as_cycle, periods[:MOST_CYCLES]), *usual], LEAST_GAIN)
    if guess is not None:
        margins.setdefault(as_cycle(guess), LEAST_GAIN_OF_A_GUESS)
    found: list[Cycle] = []
    best = score(bare)
    for cycle, margin in margins.items():
        # A longer cycle takes the place of its own half or third.
        ratios = [cycles.period(cycle, clock) / cycles.period(other, clock) for other in found]
        kept = [
            other
            for other, ratio in zip(found, ratios, strict=True)
            if not np.isclose(ratio, [2, 3], rtol=0.02).any()
        ]
        if _is_supported(cycle, included) and (tried := score(fit_with([*kept, cycle]))) < best - margin:
            found, best = [*kept, cycle], tried
    return sorted(found, key=lambda cycle: cycles.period(cycle, clock))


def _is_supported(cycle: Cycle, rows: Rows) -> bool:
    """Only repetition shows that a cycle is there, so one that is to be found needs two turns."""
    has_rows = cycles.steps_per_turn(cycle, rows.clock) >= 2
    return has_rows and cycles.turns_covered(cycle, rows) >= cycles.TWO_TURNS


def _rows_per_turn(name: str, clock: Clock) -> float:
    """Closed hours and days are not counted."""
    if name in ("day", "week"):
        return cycles.steps_per_turn(name, clock)
    return cycles.period(name, clock) / cycles.period(1.0, clock)
