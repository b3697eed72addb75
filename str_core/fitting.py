"""From a model and a sample to a fit."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from str_core.arrays import Bools, Floats
from str_core.combinations import complete
from str_core.design import Problem
from str_core.errors import InputError, STRWarning
from str_core.estimators.base import Estimate
from str_core.estimators.screening import without_outliers
from str_core.estimators.system import System
from str_core.model import Model, Options
from str_core.remainders.autoregressive import AR
from str_core.remainders.base import Remainder
from str_core.result import Fit
from str_core.sample import Sample
from str_core.selection.reml import REML
from str_core.selection.search import Progress
from str_core.selection.tuning import tune
from str_core.threads import single_threaded
from str_core.transforms import Transform, likeliest_power


def fit_sample(
    model: Model, sample: Sample, progress: Progress | None = None, notes: Sequence[str] = ()
) -> Fit:
    remainder, criterion = complete(model.loss, model.remainder, model.criterion)
    with single_threaded():
        weights, dropped = row_weights(model, sample)
        problem = build_problem(model, sample, weights)
        problem.require_identified()
        if model.transform == "boxcox":
            trusted = without_outliers(problem, remainder) if model.loss.is_robust else problem
            power = _chosen_power(trusted, np.where(trusted.weights > 0, sample.values, np.nan), remainder)
            model, problem = (
                replace(model, transform=power),
                problem.with_values(Transform(power).forward(sample.values)),
            )
        estimate = model.loss.estimate(problem, remainder, criterion, progress)
    for text in dropped:
        warn(text)
    notes = (*notes, *dropped, *_observations(sample, estimate), *estimate.warnings)
    return Fit(_settled(model, problem, estimate), sample, problem, estimate, notes)


def warn(text: str) -> None:
    warnings.warn(text, STRWarning, stacklevel=4)


def given_weights(options: Options, sample: Sample) -> Floats:
    """Zero for rows that are missing or excluded, and NaN where only the weight is missing."""
    rows = sample.rows
    weights = rows.numbers(options.weights) if options.weights else np.ones(len(rows))
    if np.any(weights < 0):
        raise InputError(f"The weight at {sample.index[np.argmax(weights < 0)]} is negative. Use 0 or more.")
    left_out = np.isnan(sample.values)
    for start, end in options.exclude:
        if rows.between(None, end).sum() < (~rows.between(start, None)).sum():
            raise InputError(
                f"The excluded window from {start} to {end} ends before it starts. Swap its ends."
            )
        left_out |= rows.between(start, end)
    return np.where(left_out, 0.0, weights)


def row_weights(model: Model, sample: Sample) -> tuple[Floats, list[str]]:
    """Also says which observed rows had to be left out."""
    weights, dropped = given_weights(model, sample), []
    lacking = [("a weight", np.isnan(weights))]
    lacking += [(f"the inputs of {term.label!r}", ~term.is_known(sample.rows)) for term in model.terms]
    for what, rows in lacking:
        if (rows := rows & (weights != 0)).any():
            dropped.append(f"{_rows(sample, rows)} left out of the fit for lack of {what}.")
            weights = np.where(rows, 0.0, weights)
    if not weights.any():
        raise InputError(
            " ".join(["No row is left to fit.", *dropped, "Check the weights, windows and covariates."])
        )
    return weights, dropped


def build_problem(model: Model, sample: Sample, weights: Floats) -> Problem:
    transform = Transform.named(model.transform)
    transform.require_domain(np.where(weights > 0, sample.values, np.nan), sample.index)
    return Problem.build(model.terms, sample.rows, transform.forward(sample.values), weights)


def _rows(sample: Sample, which: Bools) -> str:
    count, first = np.count_nonzero(which), sample.index[which.argmax()]
    return f"The row at {first} is" if count == 1 else f"{count:,} rows, the first at {first}, are"


def _observations(sample: Sample, estimate: Estimate) -> list[str]:
    rows, notes = sample.rows, []
    used = np.flatnonzero(estimate.weights > 0)
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[used] = True
    repeated[used[np.unique(rows.time[used], return_index=True)[1]]] = False
    if repeated.any():
        treatment = "as their mean" if isinstance(estimate.remainder, AR) else "as separate observations"
        notes.append(
            f"{_rows(sample, repeated)} at the time of an earlier row. Such rows are fitted {treatment}."
        )
    if (
        rows.local is not None
        and not rows.clock.is_always_open
        and (shut := ~rows.clock.is_open(rows.local)).any()
    ):
        notes.append(
            f"{_rows(sample, shut)} on days or at hours with no data. Day and week patterns are 0 there."
        )
    if estimate.search is not None and not estimate.search.converged:
        notes.append(
            "The search for the λs stopped before it converged. Fix some of them, or simplify the model."
        )
    return notes


def _chosen_power(problem: Problem, values: Floats, remainder: Remainder) -> float:
    """The power and the λs depend on each other, so they take turns, starting from the logarithm."""
    power = 0.0
    for _ in range(3):
        solution = tune(
            System(problem.with_values(Transform(power).forward(values)), remainder), REML(), None
        )[0]
        previous, power = power, likeliest_power(values, solution.penalised_misfit_of)
        if abs(power - previous) < 0.11:
            break
    return power


def _settled(model: Model, problem: Problem, estimate: Estimate) -> Model:
    """The model with all that the fit chose written into it."""
    terms = {block.term.label: block.term for block in problem.design.blocks}
    for penalty, value in zip(problem.design.penalties, estimate.lambdas.tolist(), strict=True):
        if penalty.fixed is None:
            terms[penalty.term] = replace(terms[penalty.term], **{penalty.name: value})
    return replace(model, terms=[terms[term.label] for term in model.terms], remainder=estimate.remainder)
