"""How a live monitor starts an epoch: from a history, or from the rows that it has scored."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError, collected_warnings
from str_core.data.cadence import infer_clock
from str_core.data.months import DAY
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.inference.state import FittedState
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import FittedModel, Options
from str_core.monitoring import models
from str_core.monitoring.allowances import WarmUp
from str_core.monitoring.baseline import Baseline, Pattern, Scale
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.detector import Detector
from str_core.monitoring.epoch import Epoch, History, Schedule, Settings
from str_core.monitoring.gaps import longest_habitual_gap, skipped_steps
from str_core.monitoring.journal import Batch, Journal, positions
from str_core.monitoring.rehearsal import optimism, rehearse, slope_of
from str_core.monitoring.sequential import in_departures
from str_core.monitoring.spans import Spans
from str_core.monitoring.training import Marked, TrainingRows
from str_core.seasons.cycles import CALENDAR_DAYS, TWO_TURNS, turns_covered
from str_core.selection.log import Progress
from str_core.shocks.durations import Durations
from str_core.shocks.halts import rows_before_launch

# A young series is refitted whenever it has grown by this share.
GROWTH_BETWEEN_REFITS = 0.2
# A refit needs at least this share of its rows, which a long incident may not have left.
LEAST_TAUGHT = 1 / 3
LEVELS_OF_A_HISTORY = 32


def first_epoch(
    settings: Settings,
    history: Sample,
    progress: Progress | None = None,
    source: FittedModel | None = None,
    last_step: float | None = None,
) -> tuple[Epoch, Journal, Detector]:
    """Return the first epoch, the latest rows as it scores them, and the detector after them.

    A `source`, which is a fit of the series, takes the place of a search. Steps end at `last_step`, if that
    is given.
    """
    options, order = settings.options, np.argsort(positions(history.rows.stamps), kind="stable")
    observed = np.flatnonzero(~np.isnan(history.values[order]))
    observed = observed[
        rows_before_launch(history.values[order[observed]], Durations.of(history.rows.clock)) :
    ]
    window = models.window_rows(options, history.rows.take(order[observed]))
    order = order[observed[-window:][0] :]
    sample = history.take(order)
    fitted = source and _following(options, sample, source)
    fitted = fitted or fit_sample(models.to_tune(options, sample, None), sample, progress)

    rows = sample.rows
    state, batch = fitted.state, Batch.of(sample, options.columns)
    scale, spans = Scale.of(state), Spans.of(rows.take(state.problem.weights > 0))
    pattern = Pattern.at(state, scale, rows)
    offset = 0.0 if last_step is None else last_step - float(pattern.steps[-1])
    pattern = pattern._replace(steps=pattern.steps + offset)
    known = ~np.isnan(batch.values + pattern.rest)
    rehearsal = rehearse(state, pattern, np.flatnonzero(known), scale, spans)
    warm_up, count = _warm_up(options, fitted, float(batch.at[known][0])), int(known.sum())
    at = np.linspace(batch.at[0], batch.at[-1], LEVELS_OF_A_HISTORY)
    levels = np.interp(at, batch.at[known], rehearsal.level)
    reported = pattern.steps[known | _is_idle(batch, options)]
    epoch = Epoch(
        fitted=fitted,
        scale=scale,
        calibration=rehearsal.calibration,
        detector=rehearsal.start,
        level=float(rehearsal.level[-1]),
        schedule=Schedule(-np.inf, 0, _due(count, spans, warm_up, batch.at[-1]), count, window),
        warm_up=warm_up,
        habitual_gap=_habitual_gap(reported, spans, warm_up, batch.at[-1]),
        step_offset=offset,
        history=History(tuple(at.tolist()), tuple(levels.tolist()), optimism(state)),
    )
    detector = epoch.detector.copy()
    return epoch, epoch.score(batch, None, detector, settings), detector


def _following(options: Options, sample: Sample, source: FittedModel) -> FittedModel | None:
    """The source's model on these rows, or None if one of its terms needs rows that are not among them."""
    model = models.to_follow(options, sample, source.model)
    if model == source.model and sample is source.state.sample:
        return source
    with collected_warnings(), suppress(InputError):
        return fit_sample(model, replace(sample, values=models.fittable(sample.values, source)))
    return None


def outgrown(
    settings: Settings, epoch: Epoch, past: Journal, detector: Detector, marked: Marked
) -> tuple[Epoch, Journal] | None:
    """Start afresh if the series has outgrown its model, and otherwise return None.

    That is when a young series shows its cycle twice, or when one that was never negative settles below 0.
    All that was learnt so far rests on the old model. So the rows become a new history, in which the scores
    that were reported stay.
    """
    warm_up, seen, rows = epoch.warm_up, epoch.schedule.due, past.rows
    if (settled := _settled_below_zero(settings.options, epoch, past, detector)) is not None:
        rows = rows.take(settled)
    elif warm_up and rows.at[past.observed[-1]] >= warm_up.born + 2 * warm_up.turn:
        # What was flagged although the first turn was known is no part of the pattern.
        is_flagged = in_departures(past.residuals.onset, past.scores.steps)
        is_flagged &= rows.at >= warm_up.born + warm_up.turn
        is_incident = (is_flagged | marked.incident) & ~marked.normal
        rows = rows._replace(values=np.where(is_incident, past.residuals.cleaned, rows.values))
    else:
        return None
    with collected_warnings(), suppress(InputError):
        history = _sample(settings.options, epoch, rows, rows.values, keeps_clock=False)
        first, again, detector = first_epoch(settings, history, last_step=float(past.scores.steps[-1]))
        due = seen + first.schedule.due - first.schedule.tuned
        schedule = first.schedule._replace(after=float(past.rows.at[-1]), seen=seen, due=due)
        past = past.take(slice(-len(again.rows.at), None))._replace(residuals=again.residuals)
        return replace(first, detector=detector, schedule=schedule, history=None), past
    return None


def _settled_below_zero(options: Options, epoch: Epoch, past: Journal, detector: Detector) -> Bools | None:
    """The rows since the last shift, if it has taken the series below a bound that was only inferred."""
    if not (detector.shifts and options.bounds == "auto" and epoch.scale.low == 0):
        return None
    since = past.scores.steps >= detector.shifts[-1].first
    return since if 2 * np.sum(past.rows.values[since] < 0) > np.sum(since[past.observed]) else None


def next_epoch(options: Options, epoch: Epoch, past: Journal, detector: Detector, marked: Marked) -> Epoch:
    """Refit and recalibrate. If the refit fails, the old fit stays, with the reason among its warnings."""
    schedule, warm_up, after = epoch.schedule, epoch.warm_up, float(past.rows.at[-1])
    detector, has_moved = detector.copy(), bool(epoch.moves) and epoch.moves[-1].noticed > schedule.after
    training = TrainingRows.of(epoch, past, detector, marked)
    past, steps, spans = training.past, training.past.scores.steps, epoch.calibration.spans
    is_stale = schedule.due >= schedule.tuned + min(schedule.tuned, schedule.window)
    retunes, fitted = has_moved or (warm_up is None and (is_stale or training.has_new_pattern)), None
    due = _due(schedule.due, spans, warm_up, after)
    schedule = schedule._replace(after=after, seen=schedule.due, due=due)
    detector.remember(epoch.calibration.weights.shape[1])
    epoch = replace(epoch, detector=detector, schedule=schedule, level=detector.baseline.level, history=None)
    if (_is_waiting(epoch) and not has_moved) or training.taught.mean() < LEAST_TAUGHT:
        return epoch
    try:
        fitted = refit(options, epoch, training, "retune" if retunes else "refit")
    except InputError as error:
        note = f"The model could not be fitted again, so the last fit stays in use. {error}"
        epoch = replace(epoch, fitted=epoch.fitted._replace(warnings=(note,)))
    if fitted is None:
        rows = epoch.rows_of(training.span)
        pattern = epoch.read(rows).take(training.places)
    else:
        rows = fitted.state.sample.rows
        pattern = Pattern.at(fitted.state, epoch.scale, rows).take(training.places)
        epoch = replace(epoch, fitted=fitted, step_offset=float(steps[-1] - pattern.steps[-1]))
        levels = pattern.levels(epoch.scale.forward(training.values))
        if (used := training.taught & ~np.isnan(levels) & ~past.residuals.unseen).any():
            detector.move_to(_baseline(levels[used], steps[used], epoch.calibration))
        schedule = schedule._replace(tuned=schedule.seen if retunes else schedule.tuned)

    spans, is_present = Spans.of(rows.take(training.places)), _is_idle(training.span, options)
    is_present[training.places] = True
    detector.shifts = [shift for shift in detector.shifts if shift.accepted >= steps[0]]
    # The memory counts ordinary rows, so that an incident does not push them out.
    # One that is still under way has no say in how low the series usually goes.
    settled = int(steps.searchsorted(detector.departure.onset)) if detector.departure else None
    recent = slice(np.append(0, np.flatnonzero(training.ordinary))[-spans.memory :][0], settled or None)
    errors = Errors(
        values=past.rows.values[recent],
        error=past.residuals.error[recent],
        level=past.residuals.level[recent],
        pattern=pattern.take(recent),
        ordinary=training.ordinary[recent],
        accepted=training.accepted[recent],
    )
    return replace(
        epoch,
        calibration=Calibration.learn(errors, epoch.scale, spans, epoch.calibration.gain),
        level=detector.baseline.level,
        schedule=schedule._replace(due=_due(schedule.seen, spans, warm_up, after)),
        habitual_gap=_habitual_gap(rows.open_steps[is_present], spans, warm_up, after),
        outdated=tuple(past.rows.at[training.outdated].tolist()),
        moves=tuple(move for move in epoch.moves if move.noticed >= past.rows.at[0]),
    )


def _is_waiting(epoch: Epoch) -> bool:
    """Whether to put off the refit at the start of this epoch."""
    detector, calibration, spans = epoch.detector, epoch.calibration, epoch.calibration.spans
    # The pattern from before a departure or a shift is kept for as long as the series may return to it.
    if detector.former or (detector.departure and detector.departure.count > spans.block):
        return True
    # Nor is anything learnt while a run is building up, since a slow decline would become the usual.
    limits, runs = calibration.limits(spans.default_rate), calibration.weights @ detector.recent[0]
    return not epoch.warm_up and any(limits.suspects(runs, side, 0.0) >= spans.block for side in (1, -1))


def _is_idle(batch: Batch, options: Options) -> Bools:
    """The rows of a rate that have no value because their denominator is 0."""
    return batch.is_reported(options.per) & np.isnan(batch.values)


def _due(count: int, spans: Spans, warm_up: WarmUp | None, now: float) -> int:
    rows = min(int(GROWTH_BETWEEN_REFITS * count), spans.refit)
    if warm_up and spans.rows_per_day and (days_left := (warm_up.born + 2 * warm_up.turn - now) / DAY) > 0:
        rows = min(rows, int(np.ceil(days_left * spans.rows_per_day)))
    return count + max(rows, 1)


def _sample(options: Options, epoch: Epoch, batch: Batch, values: Floats, *, keeps_clock: bool) -> Sample:
    before, rows = epoch.fitted.state.sample, epoch.rows_of(batch)
    stamps, clock = rows.stamps, rows.clock
    if not keeps_clock:
        clock = infer_clock(stamps[batch.is_reported(options.per)], options.timezone)
    rows, values = Rows.at(stamps, clock, rows.columns), models.fittable(values, epoch.fitted)
    return Sample(stamps, rows, values, before.time, before.value, per=before.per)


def refit(
    options: Options, epoch: Epoch, training: TrainingRows, purpose: Literal["retune", "refit", "forecast"]
) -> FittedModel:
    """Fit the training rows. Only a "retune" searches for the λs again."""
    values = np.full(len(training.span.at), np.nan)
    values[training.places] = np.where(training.taught, training.values, np.nan)
    sample = _sample(options, epoch, training.span, values, keeps_clock=purpose != "retune")
    before = epoch.fitted.model
    # Nobody watches an automatic refit, and its warnings are kept in the fit.
    with collected_warnings():
        if purpose == "retune":
            return fit_sample(models.to_tune(options, sample, before), sample)
        return fit_sample(models.to_refit(options, sample, before, to_forecast=purpose == "forecast"), sample)


def _baseline(levels: Floats, steps: Floats, calibration: Calibration) -> Baseline:
    """The baseline that the latest ordinary rows have under a new pattern."""
    spans, slope = calibration.spans, slope_of(levels, steps, calibration.spans)
    levels = (levels + slope * (steps[-1] - steps))[-2 * spans.lasting :]
    weights = (1 - calibration.gain) ** np.arange(len(levels))[::-1]
    return Baseline(float(steps[-1]), float(np.average(levels, weights=weights)), slope)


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


def _warm_up(options: Options, fitted: FittedModel, born: float) -> WarmUp | None:
    cycle = cycle_yet_to_repeat(options, fitted.state, born)
    return WarmUp(born, CALENDAR_DAYS[cycle] * DAY) if cycle else None


def _habitual_gap(steps: Floats, spans: Spans, warm_up: WarmUp | None, now: float) -> float:
    """The longest ordinary gap. A young series may be closed on days that it has seen at most once."""
    habitual = longest_habitual_gap(steps, spans.default_rate)
    if warm_up is None:
        return habitual
    if now < warm_up.born + warm_up.turn:
        return np.inf
    return max(habitual, float(skipped_steps(steps).max(initial=0)))
