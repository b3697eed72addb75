"""From a model and a sample to a fitted state."""

from dataclasses import replace

import numpy as np

from str_core.base.arrays import Bools
from str_core.base.errors import warn
from str_core.base.memory import keep_freed_memory
from str_core.base.threads import single_threaded
from str_core.data.absent_zeros import absent_zeros
from str_core.data.bounds import are_sparse_counts, limits
from str_core.data.cadence_changes import cadence_changes
from str_core.data.rates import are_counts
from str_core.data.sample import Sample, date_layout
from str_core.estimators.base import Estimate
from str_core.inference.local_noise import variance_ratios
from str_core.inference.noise import Noise
from str_core.inference.state import FittedState
from str_core.modelling.delays import delays_found, with_delays
from str_core.modelling.estimation import trial_fitter
from str_core.modelling.model import FittedModel, Model, Options
from str_core.modelling.preparation import rows_are
from str_core.modelling.rates import has_rare_events, with_rate_noise
from str_core.regression.problem import Problem, quoted
from str_core.seasons.holidays import missing_years
from str_core.selection.log import Progress

# A rate's tails are learnt only if this share of its rows expects enough events.
LEAST_FINE_SHARE = 0.25


def fit_sample(options: Options, sample: Sample, progress: Progress | None = None) -> FittedModel:
    """Choose the model if it is automatic, and estimate all that it leaves open."""
    # These warnings come first, because the fit may take long and then be useless.
    for text in (misread := [*_several_series(sample), *dates_as_numbers(sample), *absent_zeros(sample)]):
        warn(text)
    keep_freed_memory()
    fit_trial = trial_fitter(sample, progress)
    with single_threaded():
        chosen, notes = options.for_sample(sample, fit_trial)
        chosen = with_rate_noise(chosen, sample, fit_trial)
        trial = fit_trial(with_delays(chosen, fit_trial))
        model, problem, estimate = trial.finish()
        used = problem.weights > 0
        is_idle = sample.is_reported & np.isnan(sample.values)
        cautions = [*trial.dropped, *cadence_changes(sample.rows, used | is_idle)]
        sources = [source for term in model.terms for source in term.holiday_sources]
        cautions += missing_years(sources, sample.rows.take(used))
        cautions += _beyond_bounds(model, sample, used)
        cautions += _biased_rate(model, sample, used)
        state = FittedState(
            sample,
            problem,
            estimate,
            model.scale,
            model.weights,
            bounds=_limits(model, sample, used),
            noise=_noise(model, sample, problem, estimate),
            dispersion=model.dispersion,
            has_searched_shocks=model.shocks,
            rate_noise=model.rate_noise,
        )
        # Without the search for shocks, a fit is plain least squares, and has its textbook intervals.
        if model.shocks and (ratios := variance_ratios(state.posterior)):
            state = replace(state, estimate=replace(estimate, variance_ratios=ratios))
    for text in cautions:
        warn(text)
    notes += delays_found(chosen, model)
    return FittedModel(
        model, state, (*misread, *notes, *cautions, *_observations(sample, estimate), *estimate.warnings)
    )


def _noise(model: Model, sample: Sample, problem: Problem, estimate: Estimate) -> Noise | None:
    if not model.calibrated or model.family is not None:
        return None
    if model.rate_noise is None:
        sparse = model.scale.power is None and are_sparse_counts(sample.values[problem.weights > 0])
        return Noise.learn(problem, estimate, sample.values, sparse)
    # The lopsided noise of a rate's quiet rows says nothing about the tails of its busy ones.
    is_fine = ~model.rate_noise.is_coarse(np.where(problem.weights > 0, sample.denominators, np.nan))
    fine_rows = np.count_nonzero(is_fine & (estimate.weights > 0))
    if fine_rows < LEAST_FINE_SHARE * np.count_nonzero(problem.weights):
        return None
    return Noise.learn(problem.with_weights(problem.weights * is_fine), estimate, sample.values, False)


def _limits(model: Model, sample: Sample, used: Bools) -> tuple[float, float]:
    """Under "auto", a count that has never exceeded its denominator is taken to be a part of it."""
    low, high = limits(model.bounds, values := sample.values[used])
    is_share = model.per and low == 0 and values.max() <= 1 and are_counts(values, sample.denominators[used])
    return low, 1.0 if model.bounds == "auto" and is_share else high


def _several_series(sample: Sample) -> list[str]:
    if not sample.keys:
        return []
    return [
        f"The table seems to hold several series, told apart by {quoted(sample.keys)}, and they are fitted "
        "as one. Select one of them, or use decompose_many() with an `id` column that tells all apart."
    ]


def dates_as_numbers(sample: Sample) -> list[str]:
    if not (layout := date_layout(sample.index)):
        return []
    return [
        f"The times, such as {sample.index[0]:.0f}, look like dates but are fitted as plain numbers, so "
        f"their spacing is wrong. Convert them with pandas.to_datetime(times, format={layout!r})."
    ]


def _beyond_bounds(model: Model, sample: Sample, used: Bools) -> list[str]:
    low, high = limits(model.bounds, sample.values[used])
    if not (beyond := used & ((sample.values < low) | (sample.values > high))).any():
        return []
    return [
        f"{rows_are(sample, beyond)} outside `bounds`. They are fitted, but forecasts keep to the bounds."
    ]


def _biased_rate(model: Model, sample: Sample, used: Bools) -> list[str]:
    if model.scale.power is None or not has_rare_events(model.rate_noise, sample, used):
        return []
    return [
        "Some rows expect only a few events, and on a curved scale their rate is estimated too low. Leave "
        "`transform` and `multiplicative` out, or sum the rows over longer steps."
    ]


def _observations(sample: Sample, estimate: Estimate) -> list[str]:
    rows, notes = sample.rows, []
    used = np.flatnonzero(estimate.weights > 0)
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[used] = True
    repeated[used[np.unique(rows.time[used], return_index=True)[1]]] = False
    if repeated.any():
        treatment = "as their mean" if estimate.remainder.merges_repeats else "as separate observations"
        notes.append(
            f"{rows_are(sample, repeated)} at the time of an earlier row. Such rows are fitted {treatment}."
        )
    if (
        rows.local is not None
        and not rows.clock.is_always_open
        and (shut := ~rows.clock.is_open(rows.local)).any()
    ):
        notes.append(
            f"{rows_are(sample, shut)} on days or at hours with no data. Day and week patterns are 0 there."
        )
    if estimate.search is not None and not estimate.search.converged:
        notes.append(
            "The search for the λs stopped before it converged. Fix some of them, or simplify the model."
        )
    return notes
