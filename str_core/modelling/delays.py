"""The delays with which covariates act, by a search over weighted means of their past.

Under a persistent remainder, a coefficient is learnt from the changes between neighbouring rows. An effect
that takes some rows to arrive is then mostly missed, unless the model knows of the delay.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from str_core.data.rows import Rows
from str_core.inference.posterior import Posterior
from str_core.modelling.model import Model, Trial, TrialFitter
from str_core.regression.added_columns import gains_of
from str_core.terms.covariates import CovariateTerm

# The mean delays to try, in steps. The shapes range from a quick start with a long tail, through the
# exponential, to a plain lag.
DELAYS = (0.2, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 18, 24, 32, 48, 72)
SHAPES = (0.3, 1.0, 4.0, 1e4)
NEAR = 1.1 ** np.arange(-3, 4)
# A delay longer than this share of the rows would smooth the covariate into a second trend.
LONGEST_SHARE = 0.05
# The gain in twice the log-likelihood that a delay needs. Fewer than one covariate in a thousand gains as
# much by chance.
LEAST_GAIN = 20.0
SETTLED_GAIN = 4.0
# A delay and the remainder's correlation depend on each other, so they are estimated alternately.
MOST_TURNS = 3
NEAR_COPY = 0.9
MOST_ENTRIES = 4_000_000
# A floor on the remainder's variance, relative to the data's. Below it, gains are rounding error.
LEAST_VARIANCE = 1e-12


def has_near_copy(column: str, columns: Iterable[str], rows: Rows) -> bool:
    """Whether another column moves with this one, as its square does.

    Delays are searched one at a time. Delaying one of such a pair would only give the fit a new column.
    """
    numeric = [name for name in dict.fromkeys(columns) if rows.raw(name).dtype != object]
    correlations = pd.DataFrame({name: rows.raw(name) for name in numeric}).corr()
    return column in numeric and bool((correlations[column].drop(column).abs() > NEAR_COPY).any())


def with_delays(model: Model, estimate: TrialFitter) -> Model:
    """Write the delays that the data shows into `model`. A delay that stays None is fitted as no delay."""
    for place, term in enumerate(model.terms):
        if isinstance(term, CovariateTerm) and term.delay is None:
            for turn in range(MOST_TURNS):
                best, gain = _best_delay(term, estimate(model))
                if gain < (SETTLED_GAIN if turn else LEAST_GAIN):
                    break
                term = best
                model = replace(model, terms=[*model.terms[:place], term, *model.terms[place + 1 :]])
    return model


def _best_delay(term: CovariateTerm, pilot: Trial) -> tuple[CovariateTerm, float]:
    """Return the term at its best delay, and the gain from that. The λs and the remainder are held fixed."""
    problem, solution = pilot.problem, Posterior(pilot.problem, pilot.estimate).solution
    used, own = problem.weights > 0, problem.design.slice_of(term.label)
    at_once = max(MOST_ENTRIES // term.rough_columns(problem.rows, used).size, 1)

    def best_among(delays: Iterable[float], shapes: Iterable[float]) -> tuple[CovariateTerm, float]:
        pairs = [pair for pair in product(delays, shapes) if pair[0] <= LONGEST_SHARE * used.sum()]
        terms = [term, *(replace(term, delay=delay, delay_shape=shape) for delay, shape in pairs)]
        gains = []
        for first in range(0, len(terms), at_once):
            columns = [one.rough_columns(problem.rows, used) for one in terms[first : first + at_once]]
            gains += gains_of(solution, np.stack(columns, axis=1), range(own.start, own.stop)).tolist()
        return terms[np.argmax(gains)], (max(gains) - gains[0]) / max(solution.variance, LEAST_VARIANCE)

    coarse, gain = best_among(DELAYS, SHAPES)
    if not coarse.delay or (term.delay is None and gain < LEAST_GAIN):
        return coarse, gain
    fine = best_among(np.round(coarse.delay * NEAR, 2), np.round(coarse.delay_shape * NEAR**2, 2))
    return fine if fine[1] > gain + 1 else (coarse, gain)


def delays_found(given: Model, fitted: Model) -> list[str]:
    return [
        f"{term.label!r} acts with a mean delay of about {term.delay:.2g} steps. Its effect is given in full."
        for before, term in zip(given.terms, fitted.terms, strict=True)
        if isinstance(term, CovariateTerm) and term.delay and getattr(before, "delay", 0) is None
    ]
