"""How a live monitor starts an epoch: from a history, or from the rows that it has scored."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from str_core.base.arrays import Floats, median
from str_core.base.errors import InputError, collected_warnings
from str_core.data.cadence import infer_clock
from str_core.data.months import DAY
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.inference.state import FittedState
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import FittedModel, Options
from str_core.monitoring import models
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.epoch import Epoch, Schedule, Youth
from str_core.monitoring.gaps import longest_habitual_gap, skipped_steps
from str_core.monitoring.journal import Batch, Journal, positions
from str_core.monitoring.material import Marked, Material
from str_core.monitoring.reading import Pattern, Scale
from str_core.monitoring.rehearsal import optimism, rehearse
from str_core.monitoring.spans import Spans
from str_core.monitoring.tracker import Tracker
from str_core.robust.spread import CAP_IN_SDS, robust_scale
from str_core.seasons.cycles import CALENDAR_DAYS, TWO_TURNS, turns_covered
from str_core.selection.log import Progress

# A young series is refitted whenever it has grown by this share.
GROWTH_BETWEEN_REFITS = 0.2


def first_epoch(
    options: Options, history: Sample, progress: Progress | None, last_step: float | None = None
) -> tuple[Epoch, Batch]:
    """Return the first epoch, and the latest rows for it to score. Steps end at `last_step`, if given."""
    order = np.argsort(positions(history.rows.stamps), kind="stable")
    observed = np.flatnonzero(~np.isnan(history.values[order]))
    window = models.window_rows(options, history.rows.take(order[observed]))
    order = order[observed[-window:][0] :]
    rows = Rows.at(history.rows.stamps[order], history.rows.clock, history.rows.take(order).columns)
    sample = replace(history, index=rows.stamps, rows=rows, values=history.values[order])
    fitted = fit_sample(models.to_tune(options, sample, None), sample, progress)

    state, batch = fitted.state, Batch.of(sample, options.columns)
    scale, spans, pattern = (
        Scale.of(state),
        Spans.of(rows.take(state.problem.weights > 0)),
        Pattern.at(state, rows),
    )
    offset = 0.0 if last_step is None else last_step - float(pattern.steps[-1])
    pattern = pattern._replace(steps=pattern.steps + offset)
    known = ~np.isnan(batch.values + pattern.total)
    y, barred = scale.forward(batch.values[known]), state.problem.weights[known] == 0
    rehearsal = rehearse(y, pattern.take(known), barred, spans, scale.floor, optimism(state))
    youth, count = _youth(options, fitted, float(batch.at[known][0])), int(known.sum())
    epoch = Epoch(
        fitted=fitted,
        scale=scale,
        calibration=rehearsal.calibration,
        tracker=rehearsal.start,
        level=rehearsal.end.level,
        schedule=Schedule(-np.inf, 0, _due(count, spans, youth, batch.at[-1]), count, window),
        youth=youth,
        habitual_gap=_habitual_gap(pattern.steps[known], spans, youth, batch.at[-1]),
        step_offset=offset,
        optimism=optimism(state),
    )
    return epoch, batch


def matured(options: Options, epoch: Epoch, past: Journal) -> Epoch | None:
    """End the warm-up with a new first epoch, once the rows show their cycle twice. Until then return None.

    All that was learnt so far rests on a model without that cycle, so the caller must score the rows again.
    """
    if epoch.youth is None or past.rows.at[past.observed[-1]] < epoch.youth.born + 2 * epoch.youth.turn:
        return None
    with collected_warnings(), suppress(InputError):
        history = _sample(options, epoch, past.rows, past.rows.values, keeps_clock=False)
        return first_epoch(options, history, None, float(past.scores.steps[-1]))[0]
    return None


def next_epoch(options: Options, epoch: Epoch, past: Journal, tracker: Tracker, marked: Marked) -> Epoch:
    """Refit and recalibrate. If the refit fails, the old fit stays, with the reason among its warnings."""
    schedule, youth, after = epoch.schedule, epoch.youth, float(past.rows.at[-1])
    material = Material.of(epoch, past, tracker, marked)
    past, steps, tracker = material.past, material.past.scores.steps, tracker.copy()
    is_stale = schedule.due >= schedule.tuned + min(schedule.tuned, schedule.window)
    retunes, fitted = youth is None and (is_stale or material.has_new_pattern), None
    try:
        # The pattern from before a shift is kept for as long as the series may return to it.
        fitted = (
            None if tracker.is_unsure else _fit(options, epoch, material, "retune" if retunes else "refit")
        )
    except InputError as error:
        note = f"The model could not be fitted again, so the last fit stays in use. {error}"
        epoch = replace(epoch, fitted=epoch.fitted._replace(warnings=(note,)))
    if fitted is None:
        pattern = epoch.read(rows := epoch.rows_of(material.span)).take(material.places)
    else:
        pattern = Pattern.at(fitted.state, rows := fitted.state.sample.rows).take(material.places)
        epoch = replace(epoch, fitted=fitted, step_offset=float(steps[-1] - pattern.steps[-1]))
        levels = epoch.scale.forward(material.values) - pattern.total
        if (used := material.steady & ~np.isnan(levels)).any():
            tracker = _at_level(tracker, levels[used], steps[used], epoch.calibration)
        schedule = schedule._replace(tuned=schedule.due if retunes else schedule.tuned)

    spans, lessons = Spans.of(rows.take(material.places)), past.lessons
    tracker.shifts = [shift for shift in tracker.shifts if shift.adopted >= steps[0]]
    tracker.confirmed |= bool(material.marked.incident[-1 - spans.merge_gap :].any())
    recent = slice(-spans.memory, None)
    errors = Errors(
        y=epoch.scale.forward(past.rows.values[recent]),
        error=lessons.error[recent],
        inflation=pattern.inflation[recent],
        drivers=pattern.take(recent).drivers(lessons.level[recent]),
        ordinary=((lessons.away == 0) & ~material.barred)[recent],
        accepted=material.marked.normal[recent],
    )
    return replace(
        epoch,
        calibration=Calibration.learn(errors, spans, epoch.scale.floor),
        tracker=tracker,
        level=tracker.level,
        schedule=schedule._replace(
            after=after, seen=schedule.due, due=_due(schedule.due, spans, youth, after)
        ),
        youth=youth,
        habitual_gap=_habitual_gap(pattern.steps, spans, youth, after),
        optimism=1.0,
        outdated=tuple(past.rows.at[material.outdated].tolist()),
    )


def current_fit(
    options: Options, epoch: Epoch, past: Journal, tracker: Tracker, marked: Marked
) -> FittedModel:
    """Refit the model at its present λs, on all the rows that it may learn from now."""
    return _fit(options, epoch, Material.of(epoch, past, tracker, marked), "forecast")


def _due(count: int, spans: Spans, youth: Youth | None, now: float) -> int:
    rows = min(int(GROWTH_BETWEEN_REFITS * count), spans.refit)
    if youth and spans.rows_per_day and (days_left := (youth.born + 2 * youth.turn - now) / DAY) > 0:
        rows = min(rows, int(np.ceil(days_left * spans.rows_per_day)))
    return count + max(rows, 1)


def _sample(options: Options, epoch: Epoch, batch: Batch, values: Floats, *, keeps_clock: bool) -> Sample:
    before, rows = epoch.fitted.state.sample, epoch.rows_of(batch)
    stamps = rows.stamps
    clock = rows.clock if keeps_clock else infer_clock(stamps[~np.isnan(batch.values)], options.timezone)
    values = models.fittable(values, epoch.fitted)
    return Sample(stamps, Rows.at(stamps, clock, rows.columns), values, before.time, before.value)


def _fit(
    options: Options, epoch: Epoch, material: Material, purpose: Literal["retune", "refit", "forecast"]
) -> FittedModel:
    values = np.full(len(material.span.at), np.nan)
    values[material.places] = np.where(material.taught, material.values, np.nan)
    sample = _sample(options, epoch, material.span, values, keeps_clock=purpose != "retune")
    before = epoch.fitted.model
    # Nobody watches an automatic refit, and its warnings are kept in the fit.
    with collected_warnings():
        if purpose == "retune":
            return fit_sample(models.to_tune(options, sample, before), sample)
        return fit_sample(models.to_refit(options, sample, before, to_forecast=purpose == "forecast"), sample)


def _at_level(tracker: Tracker, levels: Floats, steps: Floats, calibration: Calibration) -> Tracker:
    """The tracker at the level that the latest ordinary rows have under a new pattern."""
    spans = calibration.spans
    ages = np.minimum(tracker.step - steps[-1], 2 * spans.lasting) + steps[-1] - steps[-2 * spans.lasting :]
    levels = levels[-len(ages) :] + tracker.slope * ages
    middle = median(levels[-spans.lasting :])
    reach = CAP_IN_SDS * robust_scale(levels - middle)
    weights = np.exp((ages.min() - ages) / calibration.level_memory)
    level = middle + float(np.average(np.clip(levels - middle, -reach, reach), weights=weights))
    # The last error was made under the old pattern, so no jump is measured from it.
    return replace(tracker, level=level, amplitude=1.0, held_step=-np.inf)


def cycle_yet_to_repeat(options: Options, state: FittedState, born: float | None = None) -> str | None:
    """The cycle that a monitor of this fit must warm up on, if the series has not yet shown it twice.

    `born` is the position of its first row, if that is not among the fitted ones. Weekly rows get no warm-up,
    since it would mute them for a whole year.
    """
    rows = state.sample.rows
    if not (models.chooses_cycles(options) and rows.clock.has_calendar):
        return None
    days, at = rows.clock.step_days, positions(rows.stamps)
    cycle = "week" if days <= 1 else "year"
    age = at.max() - (at.min() if born is None else born)
    is_young = (days <= 1 or 28 <= days < 180) and age < 2 * CALENDAR_DAYS[cycle] * DAY
    if not is_young:
        return None
    has_repeated = turns_covered(cycle, rows.take(state.problem.weights > 0)) >= TWO_TURNS
    trusted = state.terms if has_repeated else models.given_terms(options)
    return None if any(term.whole_cycle == cycle for term in trusted) else cycle


def _youth(options: Options, fitted: FittedModel, born: float) -> Youth | None:
    cycle = cycle_yet_to_repeat(options, fitted.state, born)
    return Youth(born, CALENDAR_DAYS[cycle] * DAY) if cycle else None


def _habitual_gap(steps: Floats, spans: Spans, youth: Youth | None, now: float) -> float:
    """The longest ordinary gap. A young series may be closed on days that it has seen at most once."""
    habitual = longest_habitual_gap(steps, spans.default_rate)
    if youth is None:
        return habitual
    if now < youth.born + youth.turn:
        return np.inf
    return max(habitual, float(skipped_steps(steps).max(initial=0)))
