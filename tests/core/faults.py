"""Seeded fits that are right, and fits with one planted fault, for the diagnostics."""

import numpy as np
import pandas as pd

from str_core import Independent, Model, Poisson, Seasonal, Trend, decompose
from tests.core.planted import noise, planted


def _random(seed):
    return np.random.default_rng([seed, 2])


def _random_walk(seed):
    series = planted(seed, "monthly")[0]
    return decompose(series + 5 * _random(seed).normal(size=len(series)).cumsum())


def _with_gaps(seed):
    return decompose(planted(seed, "daily", 0.5)[0].sample(frac=0.8, random_state=seed), ar=2)


def _counts(seed, dispersion=0.0):
    means = np.exp(planted(seed)[1].sum(axis=1) / 15 - 2)
    mixed = means * _random(seed).gamma(1 / dispersion, dispersion, len(means)) if dispersion else means
    return pd.Series(_random(seed).poisson(mixed), means.index)


RIGHT = {
    "monthly": lambda seed: decompose(planted(seed, "monthly")[0]),
    "monthly, 60 rows": lambda seed: decompose(planted(seed, "monthly")[0][:60]),
    "monthly random walk": _random_walk,
    "daily, autocorrelation 0.7": lambda seed: decompose(planted(seed, "daily", 0.7)[0]),
    "daily with gaps, AR(2)": _with_gaps,
    "daily, robust": lambda seed: decompose(planted(seed, "daily", 0.3)[0], robust=True),
    "daily counts": lambda seed: decompose(_counts(seed), family="poisson"),
    "three years of days": lambda seed: decompose(planted(seed, "years of days", 0.5)[0]),
    "hourly": lambda seed: decompose(planted(seed, "hourly", 0.5)[0]),
}


def _with_noise(seed, shaped, **options):
    truth = planted(seed)[1].sum(axis=1)
    return decompose(truth + shaped(_random(seed), truth), **options)


def _mirrored(seed):
    """A flexible trend that is told of no correlation, beside a season that is hardly penalised."""
    series = planted(seed, "years of days", 0.9)[0]
    terms = [Trend(tt=10, spacing=10), Seasonal("year", knots=1, ss=0.01, nodes=40)]
    return Model(terms, remainder=Independent()).fit(series)


# The test that should find each fault, and the fit that has it.
FAULTY = {
    "seasonality_week": lambda seed: decompose(planted(seed)[0], periods=[]),
    "seasonality_year": lambda seed: decompose(planted(seed, "monthly")[0], periods=[]),
    "autocorrelation": lambda seed: Model([Trend(knots=6), Seasonal("week")], remainder=Independent()).fit(
        planted(seed, "daily", 0.5)[0]
    ),
    "spread_by_level": lambda seed: _with_noise(
        seed, lambda rng, truth: noise(rng, 364) * (truth / 53) ** 6, multiplicative=False
    ),
    "spread_over_time": lambda seed: _with_noise(
        seed, lambda rng, _: noise(rng, 364) * np.geomspace(0.5, 2, 364)
    ),
    "tails": lambda seed: _with_noise(seed, lambda rng, _: rng.standard_t(2.5, 364)),
    "dispersion": lambda seed: Model([Trend(), Seasonal("week")], family=Poisson(1)).fit(_counts(seed, 0.2)),
    "mirror_year": _mirrored,
}
