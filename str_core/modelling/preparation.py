"""From a model and a sample to a problem: which rows count, how much, and on what scale."""

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.data.sample import Sample
from str_core.modelling.model import Model, Options
from str_core.regression.problem import Problem


def included_weights(options: Options, sample: Sample) -> Floats:
    """Return each row's weight: 0 if it is missing or excluded, and NaN if only its weight is missing."""
    rows = sample.rows
    weights = rows.numbers(options.weights) if options.weights else np.ones(len(rows))
    if np.any(weights < 0):
        raise InputError(f"The weight at {sample.index[np.argmax(weights < 0)]} is negative. Use 0 or more.")
    left_out = np.isnan(sample.values)
    for start, end in options.exclude:
        if rows.clock.has_calendar and not (isinstance(start, str) and isinstance(end, str)):
            raise InputError(
                f'The excluded window from {start} to {end} needs dates, like "2021" or "2021-03-31".'
            )
        if rows.between(None, end).sum() < (~rows.between(start, None)).sum():
            raise InputError(
                f"The excluded window from {start} to {end} ends before it starts. Swap its ends."
            )
        left_out |= rows.between(start, end)
    return np.where(left_out, 0.0, weights)


def row_weights(model: Model, sample: Sample) -> tuple[Floats, list[str]]:
    """Return each row's weight in the fit, and warnings about observed rows that had to be left out."""
    weights, dropped = included_weights(model, sample), []
    lacking = [("a weight", np.isnan(weights))]
    lacking += [(f"the inputs of {term.label!r}", ~term.is_known(sample.rows)) for term in model.terms]
    for what, rows in lacking:
        if (rows := rows & (weights != 0)).any():
            dropped.append(f"{rows_are(sample, rows)} left out of the fit for lack of {what}.")
            weights = np.where(rows, 0.0, weights)
    if not weights.any():
        raise InputError(
            " ".join(["No row is left to fit.", *dropped, "Check the weights, windows and covariates."])
        )
    if model.rate_noise is not None:
        weights = weights * model.rate_noise.weights(np.where(weights > 0, sample.denominators, 0.0))
    return weights, dropped


def transformed_values(model: Model, sample: Sample, weights: Floats) -> Floats:
    transform = model.scale
    if model.family is not None:
        model.family.require_counts(np.where(weights > 0, sample.values, 0.0), sample.index)
    transform.require_domain(np.where(weights > 0, sample.values, np.nan), sample.index)
    transform.require_resolution(sample.values[weights > 0])
    return transform.forward(sample.values)


def build_problem(model: Model, sample: Sample, weights: Floats) -> Problem:
    problem = Problem.build(model.terms, sample.rows, transformed_values(model, sample, weights), weights)
    return with_chance_of(model, sample, problem)


def with_chance_of(model: Model, sample: Sample, problem: Problem) -> Problem:
    """The problem with what chance can do to each row, if the model is of a rate."""
    # Under a transform the noise is no longer in the rate's units.
    if model.rate_noise is None or model.transform is not None:
        return problem
    return problem.with_chance(model.rate_noise.chance(sample.denominators, problem.weights))


def rows_are(sample: Sample, which: Bools) -> str:
    """The start of a sentence about these rows."""
    count, first = np.count_nonzero(which), sample.index[which.argmax()]
    return f"The row at {first} is" if count == 1 else f"{count:,} rows, the first at {first}, are"
