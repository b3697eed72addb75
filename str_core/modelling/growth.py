"""Whether, and how fast, a series' seasons and noise grow with its level."""

from dataclasses import replace

import numpy as np
from scipy import special

from str_core.base.arrays import Floats, median
from str_core.base.errors import InputError
from str_core.data.bounds import are_sparse_counts
from str_core.data.sample import Sample
from str_core.data.transforms import Growth
from str_core.modelling.model import Model, Trial, TrialFitter
from str_core.modelling.rates import has_rare_events
from str_core.selection.log import SearchLog
from str_core.selection.profiles import profiles_of
from str_core.selection.reml import residual_freedom
from str_core.selection.tuning import Tuning

EXPONENTS = np.arange(11) / 10
# If the first estimate of the gain lies between the last two numbers, the λs are searched again at the
# exponent with index TRIAL.
TRIAL, WORTH_A_SEARCH, BEYOND_DOUBT = 8, 1.0, 300.0
# The offset, as a share of the mean. It keeps values near zero from becoming extreme on the internal scale.
OFFSET = 0.1
# The ceiling, as a multiple of the largest value.
CEILING = 1.5
# The log λ² of a flexible trend, relative to the values that balance the penalties against the data.
FLEXIBLE_TREND = {"tt": 2.0, "level": 2.0, "drift": -8.0}
# Evidence is measured in twice the log-likelihood. The exponent rises continuously from 0 with the evidence.
# That shrinks it on short series, where wrongly assuming exponential growth is the costlier mistake.
LEAST_EVIDENCE, EVIDENCE_FOR_HALF = 4.0, 10.0
# A lasting move by this share of the level changes proportional seasons enough to look like further shocks.
LARGE_MOVE = 0.3


def plainest_trial(model: Model, sample: Sample, estimate: TrialFitter) -> Trial:
    """The model's trial, or that of a proportional one if it needs fewer shocks.

    If seasons have moved with the level, shocks make up for that on an additive scale, and hide the evidence.
    """
    trial = estimate(model)
    if trial.shocks is None or trial.shocks.count < 2:
        return trial
    values = sample.values[trial.shocks.kept_weights > 0]
    lasting_move = trial.shocks.moves[trial.problem.rows.ticks.argmax()]
    if values.min() < 0 or not 0 < LARGE_MOVE * values.mean() < abs(lasting_move):
        return trial
    if is_alike(growth := chosen_growth(sample, trial, is_required=True), model.growth):
        return trial
    other = estimate(replace(model, growth=growth))
    return other if other.shocks and other.shocks.count < trial.shocks.count else trial


def chosen_growth(sample: Sample, pilot: Trial, *, is_required: bool) -> Growth | None:
    """Choose the growth by Box and Cox's profile likelihood, without the shocks that the `pilot` found.

    A pilot that has not looked for shocks must be additive.
    """
    search = pilot.shocks
    used = (pilot.problem.weights if search is None else search.kept_weights) > 0
    values = sample.values[used]
    if is_required and (values.min() < 0 or not values.any()):
        raise InputError(
            f"Seasons cannot be in proportion to a level that reaches {values.min():g}, as it does at "
            f"{sample.index[used][values.argmin()]}. Leave `multiplicative` out."
        )
    level, ceiling = float(values.mean()), CEILING * float(values.max())
    if is_required:
        return Growth(1.0, level, OFFSET * level, ceiling)
    if not 0 <= values.min() < values.max() or median(values) == 0 or are_sparse_counts(values):
        return None
    if has_rare_events(pilot.model.rate_noise, sample, used):
        return None
    relative = (values + OFFSET * level) / level
    # Dividing by the geometric mean makes the Jacobian 1.
    centre, transformed = np.exp(np.log(relative).mean()), np.zeros((len(used), len(EXPONENTS)))
    transformed[used] = special.boxcox(relative[:, None] / centre, 1 - EXPONENTS) * centre
    transformed /= transformed[used, 0].std()
    # One solve shows whether growth helps at all. To measure by how much, the λs must be tuned on the new
    # scale.
    if search is not None:
        transformed = search.cleaned(transformed)
        tuning = search.tuning_for(transformed[:, 0])
    else:
        tuning = pilot.tuning or _tuning_of(pilot)
    profiles = profiles_of(tuning, transformed)
    misfits = profiles.misfits(_with_flexible_trend(tuning))
    gains = residual_freedom(tuning.system) * np.log(misfits[0] / misfits)
    if WORTH_A_SEARCH < gains.max() < BEYOND_DOUBT:
        deviances = np.minimum(profiles.deviances(), profiles.deviances(tuned_for=TRIAL))
        gains = deviances[0] - deviances
    if (evidence := gains.max()) <= LEAST_EVIDENCE:
        return None
    likelihoods = np.exp((gains - evidence) / 2)
    trust = (evidence - LEAST_EVIDENCE) / (evidence + EVIDENCE_FOR_HALF)
    exponent = float(trust * likelihoods @ EXPONENTS / likelihoods.sum())
    return Growth(exponent, level, OFFSET * level, ceiling)


def _tuning_of(pilot: Trial) -> Tuning:
    assert pilot.estimate.solution is not None
    return Tuning(pilot.estimate.solution.system, pilot.model.completed()[1], SearchLog())


def is_alike(one: Growth | None, other: Growth | None) -> bool:
    """Whether the difference between them is not worth another fit."""
    if one is None or other is None:
        return one is other
    return abs(one.exponent - other.exponent) < 0.1 and abs(np.log(one.level / other.level)) < 0.2


def _with_flexible_trend(tuning: Tuning) -> Floats:
    """The λ²s with a flexible trend, because a straight line on one scale is curved on the others."""
    problem = tuning.system.problem
    logs = [
        FLEXIBLE_TREND[penalty.name] if penalty.block == 0 else np.inf for penalty in problem.design.penalties
    ]
    return np.minimum(tuning.parameters[0], problem.balanced_penalty_weights * np.exp(logs))
