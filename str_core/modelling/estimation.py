"""Estimating all that a model leaves open: coefficients, λs, a Box-Cox power and decay rates."""

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from typing import cast

import numpy as np

from str_core.data.sample import Sample
from str_core.data.transforms import Transform, likeliest_power
from str_core.estimators.base import Estimate
from str_core.inference.posterior import Posterior
from str_core.modelling.decay_rates import with_best_rate
from str_core.modelling.model import Model, Trial, TrialFitter
from str_core.modelling.preparation import build_problem, row_weights, transformed_values, with_chance_of
from str_core.modelling.rates import first_guess
from str_core.regression.problem import Problem
from str_core.regression.system import System
from str_core.remainders.base import Remainder
from str_core.selection.log import Progress, SearchLog
from str_core.selection.reml import REML
from str_core.selection.tuning import tune
from str_core.shocks.search import ShockSearch
from str_core.terms.interventions import ShiftAndDecay

MOST_TURNS = 6
# A decay has converged once the logarithm of its lifetime changes by less than this.
SETTLED_LIFETIME = 0.05
# Expected counts start from at least this share of what was added before their logarithm was taken.
LEAST_START = 0.02


def trial_fitter(sample: Sample, progress: Progress | None = None) -> TrialFitter:
    """Return a function that fits models on trial to this sample. Its searches resume from earlier ones."""
    log, latest = SearchLog(progress), dict[Hashable, Problem]()

    # The automatic model often chooses the last model that it tried, so that trial is cached.
    @lru_cache(maxsize=1)
    def estimate(model: Model) -> Trial:
        if model.per is not None and model.rate_noise is None:
            model = replace(model, rate_noise=first_guess(model, sample))
        weights, dropped = row_weights(model, sample)
        # The same terms on another scale need no new design.
        if same := latest.pop(key := (tuple(model.terms), weights.tobytes()), None):
            values = transformed_values(model, sample, weights)
            problem = with_chance_of(model, sample, same.with_values(values))
        else:
            latest.clear()
            problem = build_problem(model, sample, weights)
        latest[key] = problem
        return _estimate(model, sample, problem, dropped, log)

    return estimate


def _estimate(model: Model, sample: Sample, problem: Problem, dropped: list[str], log: SearchLog) -> Trial:
    problem.require_identified()
    remainder, criterion = model.completed(problem)
    if model.transform == "boxcox":
        model = replace(model, transform=_chosen_power(model, sample, problem))
        problem = problem.with_values(transformed_values(model, sample, problem.weights))
    if any(term.has_open_rate for term in model.terms):
        model, problem, estimate = _with_rates(model, sample, problem, log)
    elif model.family is not None:
        model, problem, estimate = _of_counts(model, sample, problem, log)
    elif search := _shock_search(model, sample, problem, log):
        levelled, solution = search.trial()
        return Trial(
            model,
            levelled,
            dropped,
            lambda: replace(Estimate.of(solution, None), weights=search.kept_weights),
            lambda: _finished(model, *_around(search, model, log)),
            shocks=search,
        )
    elif tuning := model.loss.tuning(problem, remainder, criterion, log):
        return Trial(
            model,
            problem,
            dropped,
            lambda: Estimate.of(*tuning.finished),
            lambda: _finished(model, problem, Estimate.of(*tuning.finished)),
            tuning=tuning,
        )
    else:
        estimate = model.loss.estimate(problem, remainder, criterion, log)
    return Trial(model, problem, dropped, lambda: estimate, lambda: _finished(model, problem, estimate))


def _shock_search(model: Model, sample: Sample, problem: Problem, log: SearchLog) -> ShockSearch | None:
    """A robust loss needs the spikes to start from, even if the model has no other shocks."""
    if not (model.shocks or (model.loss.is_robust and model.loss.has_likelihood)):
        return None
    values = transformed_values(model, sample, problem.weights)
    return ShockSearch(problem, values, *model.completed(problem), log, moves_level=model.shocks)


def _around(search: ShockSearch, model: Model, log: SearchLog) -> tuple[Problem, Estimate]:
    found = search.finish()
    return found.problem, model.loss.around(found, *model.completed(found.problem), log)


def _solved(
    model: Model, sample: Sample, problem: Problem, log: SearchLog
) -> tuple[Model, Problem, Estimate]:
    if model.family is not None:
        return _of_counts(model, sample, problem, log)
    if search := _shock_search(model, sample, problem, log):
        return model, *_around(search, model, log)
    return model, problem, model.loss.estimate(problem, *model.completed(problem), log)


def _finished(model: Model, problem: Problem, estimate: Estimate) -> tuple[Model, Problem, Estimate]:
    covariance = model.completed(problem)[1].lambda_covariance(estimate.solution)
    return _settled(model, problem, estimate), problem, replace(estimate, lambda_covariance=covariance)


def _of_counts(
    model: Model, sample: Sample, problem: Problem, log: SearchLog
) -> tuple[Model, Problem, Estimate]:
    assert model.family is not None
    (remainder, criterion), weights = model.completed(problem), problem.weights
    # On this scale shocks add as under the log link, and the noise of small counts is about normal.
    shift = np.median(sample.values[weights > 0]) / 2 + 1
    values, start, pilot = np.log(np.maximum(sample.values, 0) + shift), None, None
    opened = problem.with_open_lambdas().with_values(values)
    # A low weight would not keep a spike from acting on its neighbours through a correlated remainder.
    if model.shocks or (model.loss.is_robust and remainder.lags):
        search = ShockSearch(opened, values, remainder, criterion, SearchLog(), moves_level=model.shocks)
        found = search.finish()
        problem, weights = problem.with_shocks(found.problem.shocks, found.problem.halts), found.kept.weights
        pilot = found.solution
    if remainder.lags:
        pilot = pilot or tune(System(opened, remainder), criterion)[0]
        own = pilot.system.problem
        logs = own.matrix @ pilot.coefficients[: own.design.size] * own.scale + own.offset
        start = np.where(weights > 0, np.maximum(np.exp(logs) - shift, LEAST_START * shift), 1.0)
    family, estimate = model.family.estimate(
        problem.with_weights(weights), sample.values, model.loss, remainder, criterion, log, start
    )
    return replace(model, family=family), problem, estimate


def _chosen_power(model: Model, sample: Sample, problem: Problem) -> float:
    """The Box-Cox power of all the rows, or if its scale shows shocks, that of the series without them."""
    remainder = model.completed(problem)[0]
    model = replace(model, transform=_likeliest_power(problem, sample, remainder))
    problem = problem.with_values(transformed_values(model, sample, problem.weights))
    search = _shock_search(model, sample, problem, SearchLog())
    if search and search.has_shocks:
        return _likeliest_power(search.finish().kept, sample, remainder)
    return cast(float, model.transform)


def _likeliest_power(problem: Problem, sample: Sample, remainder: Remainder) -> float:
    """Estimate the Box-Cox power and the λs alternately, starting from the logarithm."""
    values = np.where(problem.weights > 0, sample.values, np.nan)
    power, log = 0.0, SearchLog()
    for _ in range(3):
        system = System(problem.with_values(Transform(power).forward(values)), remainder)
        solution = tune(system, REML(), log)[0]
        previous, power = power, likeliest_power(values, solution.penalised_misfit_of)
        if abs(power - previous) < 0.11:
            break
    return power


def _with_rates(
    model: Model, sample: Sample, problem: Problem, log: SearchLog
) -> tuple[Model, Problem, Estimate]:
    """Estimate the decay rates and the λs alternately, because each depends on the other."""
    # At a wrong rate, a shock would be found to make up for it. So the first rates are estimated without any.
    solved, problem, estimate = _solved(replace(model, shocks=False), sample, problem, log)
    decays = {term.label: cast(ShiftAndDecay, term) for term in model.terms if term.has_open_rate}
    for turn in range(MOST_TURNS):
        solution = Posterior(problem, estimate).solution
        previous, decays = decays, {label: with_best_rate(term, solution) for label, term in decays.items()}
        moved = max(abs(np.log(decays[label].lifetime / previous[label].lifetime)) for label in decays)
        model = replace(model, terms=[decays.get(term.label, term) for term in model.terms])
        if last := (moved < SETTLED_LIFETIME and (turn or not model.shocks)) or turn == MOST_TURNS - 1:
            # With the λs held, the last rates are exactly the best ones.
            held = _settled(model, problem, estimate).terms
            model = replace(model, terms=[decays.get(term.label, term) for term in held])
            model = replace(model, remainder=estimate.remainder, family=solved.family)
        problem, search = build_problem(model, sample, problem.weights), estimate.search
        problem.require_identified()
        solved, problem, estimate = _solved(model, sample, problem, log)
        if last:
            break
    at_limits = [
        f"The data does not bound the rate of {label!r}, which stopped at {term.rate:.3g} and has no "
        "interval. A Spike, a LevelShift or no term may suit it better."
        for label, term in decays.items()
        if not term.rate_is_estimate
    ]
    return model, problem, replace(estimate, search=search, warnings=(*estimate.warnings, *at_limits))


def _settled(model: Model, problem: Problem, estimate: Estimate) -> Model:
    """The model with all that the fit chose written into it."""
    terms = {block.term.label: block.term for block in problem.design.blocks}
    found = zip(problem.design.penalties, estimate.lambdas.tolist(), problem.information > 0, strict=True)
    for penalty, value, informed in found:
        # A λ that no row informs, such as that of holidays yet to occur, is left for a refit to search.
        if penalty.fixed is None and informed:
            terms[penalty.term] = replace(terms[penalty.term], **{penalty.name: value})
    settled = [terms[term.label].for_refit(term) for term in model.terms]
    return replace(model, terms=settled, remainder=estimate.remainder)
