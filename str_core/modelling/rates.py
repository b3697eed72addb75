"""Estimating how much of a rate's noise shrinks with its denominator, and how much does not."""

import math
from dataclasses import replace

import numpy as np

from str_core.base.arrays import Bools, Floats, median
from str_core.data.rate_noise import FAR, Domain, RateNoise
from str_core.data.rates import are_counts
from str_core.data.sample import Sample
from str_core.modelling.model import Model, TrialFitter
from str_core.modelling.preparation import included_weights

# The extra variance is at least this share of a busy row's sampling variance, so that no denominator is
# trusted without limit. At most it is this multiple of a quiet row's.
LEAST_EXTRA, MOST_EXTRA, CANDIDATES = 0.02, 50.0, 48
# If the denominators vary too little to tell the two parts apart, counts are presumed to be of independent
# events. This is the standard deviation of the log of their dispersion, and the deviance that overrules it.
DISPERSION_DOUBT, TO_OVERRULE = 0.1, 10.0
MOST_ROUNDS, MOST_ROWS = 6, 20_000
HIGHEST_LEVERAGE = 0.8
MOST_COARSE = 0.02
# Up to this share of the rows may be gross, at this many standard deviations of the others.
MOST_GROSS_SHARE, GROSS = 0.02, 10.0


def first_guess(model: Model, sample: Sample) -> RateNoise:
    """The noise that the changes from row to row show. It serves the trial fits.

    Seasons add to those changes, so it errs on the side of trusting busy rows too little.
    """
    weights = included_weights(model, sample)
    rows = np.flatnonzero(weights > 0 if (weights > 0).any() else ~np.isnan(sample.values))
    rows = rows[np.argsort(sample.rows.time[rows], kind="stable")]
    rates, per = sample.values[rows], sample.denominators[rows]
    changes = (rates - np.roll(rates, 1)) / np.sqrt(2)
    return _likeliest(rates, per, changes, 2 / (1 / per + 1 / np.roll(per, 1)), None)


def with_rate_noise(model: Model, sample: Sample, estimate: TrialFitter) -> Model:
    """The model with the noise that the residuals of a trial fit show, unless it has one or needs none."""
    if model.per is None or model.rate_noise is not None:
        return model
    pilot = estimate(model)
    problem, scale, solution = pilot.problem, pilot.model.scale, pilot.solutions[0]
    rows = np.flatnonzero(pilot.estimate.weights > 0)
    errors = (problem.y - problem.matrix @ pilot.estimate.coefficients)[rows] * problem.scale
    rates, per = sample.values[rows], sample.denominators[rows]
    fitted = scale.inverse(scale.forward(rates) - errors)
    # A busy row draws the fit towards itself, which would hide the extra noise.
    leverages = solution.forms_of_blocks([range(len(problem.columns))])[0, rows] * problem.weights[rows]
    given = included_weights(model, sample)[rows]
    errors = (rates - fitted) * np.sqrt(given / given.mean() / (1 - np.minimum(leverages, HIGHEST_LEVERAGE)))
    return replace(model, rate_noise=_likeliest(rates, per, errors, per, fitted))


def has_rare_events(noise: RateNoise | None, sample: Sample, used: Bools) -> bool:
    """Whether it is a rate that a curved scale would bias, because its quiet rows are often zero."""
    return noise is not None and noise.is_coarse(sample.denominators[used]).mean() > MOST_COARSE


def _likeliest(rates: Floats, per: Floats, errors: Floats, sizes: Floats, fitted: Floats | None) -> RateNoise:
    """The noise of `errors` that have the denominators `sizes`. Each round leaves out more outliers."""
    domain: Domain = "any" if rates.min() < 0 else "share" if rates.max() <= 1 else "positive"
    is_counted, kept = domain != "any" and are_counts(rates, per), ~_are_gross(errors, sizes)
    for turn in range(MOST_ROUNDS):
        rows = np.flatnonzero(kept)[:: len(rates) // MOST_ROWS + 1]
        independent = _of_independent_events(rates[kept], per[kept], domain)
        expected = np.full(len(rates), independent.rate) if fitted is None else fitted
        noise = _scaled(independent, errors[rows], sizes[rows], expected[rows], is_counted)
        is_near = np.abs(errors) <= FAR * np.hypot(noise.far_deviation(sizes, expected), noise.extra)
        near = is_near & kept if turn else is_near
        if np.array_equal(near, kept) or not near.any():
            break
        kept = near
    return noise


def _are_gross(errors: Floats, sizes: Floats) -> Bools:
    """The few errors that would widen the noise enough to hide in it. They are tested without themselves."""
    squares = errors**2 * np.minimum(sizes, median(sizes))
    others = np.sort(squares)[: -math.ceil(MOST_GROSS_SHARE * len(squares))]
    return squares > GROSS**2 * others.mean() if others.any() else np.zeros(len(errors), dtype=bool)


def _of_independent_events(rates: Floats, per: Floats, domain: Domain) -> RateNoise:
    """Binomial or Poisson noise at the usual rate. A series without events is credited with half of one."""
    usual = median(per)
    weights = np.minimum(per, usual)
    rate, variance = float(rates @ weights / weights.sum()), 1.0
    if domain != "any":
        least = min(0.5 / per.sum(), 0.25)
        rate = min(rate or least, 1 - least) if domain == "share" else rate or least
        variance = rate * (1 - rate) if domain == "share" else rate
    return RateNoise(rate, usual, (variance / usual) ** 0.5, (variance / usual) ** 0.5, domain)


def _scaled(
    independent: RateNoise, errors: Floats, per: Floats, expected: Floats, is_counted: bool
) -> RateNoise:
    """Fit the variance dispersion × (that of independent events + extra), by quasi-likelihood.

    The dispersion is profiled out, and the log of `extra` is averaged over its likelihood.
    """
    sampling = independent.sampling_variance(per, expected)
    # The square of a rare event's error is itself noisy, so it says less about the variance.
    say = 1 / (1 + 0.5 / independent.events(per, expected)) if is_counted else np.ones(len(per))
    busy, quiet = np.quantile(sampling, [0.1, 0.9])
    extras = np.geomspace(LEAST_EXTRA * busy, MOST_EXTRA * quiet, CANDIDATES)
    least = (1e-9 * (abs(independent.rate) or 1.0) / independent.sampling) ** 2

    def dispersion(extra: Floats | float) -> Floats:
        return np.maximum(errors**2 / (sampling + extra) @ say / say.sum(), least)

    dispersions = dispersion(extras[:, None])
    deviances = say.sum() * np.log(dispersions) + np.log(sampling + extras[:, None]) @ say
    if is_counted:
        deviances += np.minimum((np.log(dispersions) / DISPERSION_DOUBT) ** 2, TO_OVERRULE)
    chances = np.exp((deviances.min() - deviances) / 2)
    extra = float(np.exp(chances @ np.log(extras) / chances.sum()))
    found = float(dispersion(extra))
    # Rare events can seem steadier than chance allows, most of all if none has occurred yet.
    is_rare = is_counted and (found > 0.5 or independent.is_coarse(per).mean() > 0.5)
    return replace(
        independent,
        sampling=independent.sampling * (max(found, 1.0) if is_rare else found) ** 0.5,
        extra=(found * extra) ** 0.5,
    )
