"""The distribution of future rows: its centre, quantiles and sample paths, within the series' bounds."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import erfcx, ndtr, ndtri

from str_core.base.arrays import Floats
from str_core.base.draws import Draws
from str_core.data.rows import Rows
from str_core.inference.posterior import Prediction, Quantity
from str_core.inference.scenarios import Scenarios
from str_core.inference.state import FittedState

# A cap on the standard error of log μ. It keeps a count's variance finite where the fit is very uncertain.
LARGEST_LOG_ERROR = 3.0
QUADRATURE_NODES = 24
# The remainder of the last counts takes a forecast no lower than this share of the fitted value.
LEAST_SHARE = 0.05


def next_rows(state: FittedState, fitted: Quantity, rows: Rows) -> Prediction:
    """What a forecast adds to the `fitted` values. For counts, its `noise` is a factor on their deviation."""
    posterior = state.posterior
    if state.dispersion is None:
        return posterior.next_observations(fitted, rows, state.weights_at(rows))
    means = np.exp(np.clip(posterior.mean(fitted), -100, 100))
    own = state.weights_at(rows) * means / (1 + state.dispersion * means)
    # A smaller count takes over only the last one's relative departure, so a closed day stays at zero.
    weights = np.maximum(own, posterior.solution.system.precision.weights[-1])
    found, taken = posterior.next_observations(fitted, rows, weights), np.sqrt(own / weights)
    explained = (state.sigma**2 - found.noise**2 * weights) * taken * (2 - taken)
    return found._replace(
        remainder=np.log(np.maximum(1 + found.remainder, LEAST_SHARE)),
        noise=np.sqrt(state.sigma**2 - explained),
    )


class _Counts(NamedTuple):
    """Negative binomial distributions, or Poisson ones where the two variances add up to too little."""

    means: Floats
    of_model: Floats
    of_noise: Floats

    def at(self, scores: Floats) -> Floats:
        """The quantiles that these normal scores stand for."""
        from scipy.stats import nbinom

        means = np.maximum(self.means, 1e-9)
        excess = np.maximum(self.of_model + self.of_noise - means, 1e-6 * means)
        return nbinom.ppf(ndtr(scores), means**2 / excess, means / (means + excess))


class _Scenario:
    """The distribution of future rows, in one scenario for the latest shock.

    `centre` is on the regression's scale, and results on the data's.
    """

    def __init__(self, state: FittedState, rows: Rows, centre: Floats, prediction: Prediction) -> None:
        self._state, self._rows, self._prediction = state, rows, prediction
        unbounded = state.transform.inverse(centre)
        value = np.clip(unbounded, *state.bounds)
        # A centre beyond a bound is moved onto it, so that the interval keeps its width on the open side.
        self._centre = np.where(np.isin(value, state.bounds), state.transform.forward(value), centre)
        self._idle = state.noise is not None and state.noise.is_idle(state.problem, rows)
        self.forecast = self._limited(value)
        self._counts: _Counts | None = None
        if state.dispersion is not None:
            relative = np.expm1(np.minimum(prediction.model_error, LARGEST_LOG_ERROR) ** 2)
            of_noise = prediction.noise**2 * (value + value**2 * state.dispersion * (1 + relative))
            self._counts = _Counts(value, value**2 * relative, of_noise)
        elif state.noise is not None and state.noise.of_counts:
            means = _mean_if_positive(unbounded, prediction.model_error)
            self._counts = _Counts(means, prediction.model_error**2, prediction.noise**2)

    def _limited(self, values: Floats) -> Floats:
        """Apply the bounds, and zero the steps that have always been zero. Rows are on the last axis."""
        return np.clip(np.where(self._idle, 0.0, values), *self._state.bounds)

    @property
    def mean_of_counts(self) -> Floats | None:
        return None if self._counts is None else self._limited(self._counts.means)

    def interval(self, quantile: float | Floats) -> tuple[Floats, Floats]:
        """The values at the normal scores ± `quantile`."""
        state, prediction, sides = self._state, self._prediction, np.array([[-1], [1]]) * quantile
        if self._counts is not None:
            ends = self._counts.at(sides)
        else:
            factors = 1.0 if state.noise is None else state.noise.factors(state.problem, self._rows, quantile)
            margins = sides * np.hypot(prediction.model_error, factors * prediction.noise)
            ends = state.transform.inverse(self._centre + margins)
        lower, upper = self._limited(ends)
        return lower, upper

    def paths(self, of_model: Floats, surprises: Floats) -> Floats:
        """(rows, paths). Counts have the distributions of `interval`, joined by a Gaussian copula."""
        state, prediction = self._state, self._prediction
        if (counts := self._counts) is not None:
            scores = of_model.T / np.maximum(prediction.model_error, 1e-300) * np.sqrt(counts.of_model)
            scores += surprises.T * np.sqrt(counts.of_noise)
            return self._limited(counts.at(scores / np.sqrt(counts.of_model + counts.of_noise + 1e-300))).T
        if state.noise is not None:
            surprises = state.noise.shaped(state.problem, self._rows, surprises)
        return self._limited(
            state.transform.inverse(self._centre + of_model.T + prediction.noise * surprises.T)
        ).T


class Distribution:
    """The distribution of future rows: `fitted` is on the regression's scale, results on the data's."""

    def __init__(self, state: FittedState, rows: Rows, fitted: Floats, prediction: Prediction) -> None:
        self._widening = 1.0 if state.noise is None else state.noise.widening
        errors = {name: self._widening * getattr(prediction, name) for name in ("model_error", "noise")}
        self._state, self._rows, self._prediction = state, rows, prediction._replace(**errors)
        centre = fitted + prediction.remainder
        self._scenarios = both = Scenarios.of(state, rows, centre)
        self._likelier = _Scenario(state, rows, both.likelier if both else centre, self._prediction)
        self._other = _Scenario(state, rows, both.other, self._prediction) if both else self._likelier
        self.forecast = self._likelier.forecast

    def interval(self, quantile: float) -> tuple[Floats, Floats]:
        """The interval that covers as much as ± `quantile` does of a standard normal distribution."""
        lower, upper = self._likelier.interval(quantile)
        if self._scenarios and (counts := self._scenarios.chance > (beyond := ndtr(-quantile))).any():
            # On its own side the other scenario fills the tail alone, so the bound is one of its quantiles.
            low, high = self._other.interval(-ndtri(beyond / np.where(counts, self._scenarios.chance, 1)))
            lower = np.where(counts, np.minimum(lower, low), lower)
            upper = np.where(counts, np.maximum(upper, high), upper)
        return np.minimum(lower, self.forecast), np.maximum(upper, self.forecast)

    def mean(self) -> Floats:
        """The integral of the quantiles, by Gauss and Hermite's rule."""
        nodes, weights = hermegauss(QUADRATURE_NODES)
        pairs = list(zip(nodes[nodes > 0], weights[nodes > 0] / weights.sum(), strict=True))

        def of(scenario: _Scenario) -> Floats:
            if (means := scenario.mean_of_counts) is not None:
                return means
            return np.sum([weight * np.add(*scenario.interval(node)) for node, weight in pairs], axis=0)

        mean = of(self._likelier)
        return mean + self._scenarios.chance * (of(self._other) - mean) if self._scenarios else mean

    def paths(self, damping: float | None, draws: Draws) -> Floats:
        """Draw (rows, paths)."""
        of_model, surprises = self._state.posterior.draw_errors(self._prediction, self._rows, damping, draws)
        paths = self._likelier.paths(self._widening * of_model, surprises)
        if self._scenarios is None:
            return paths
        # One draw decides how long the shock goes on in a path, so the path changes its scenario only once.
        draw, chance = ndtr(draws.normal(1)), self._scenarios.chance[:, None]
        is_other = np.where(self._scenarios.is_reversed[:, None], 1 - draw, draw) < chance
        return np.where(is_other, self._other.paths(self._widening * of_model, surprises), paths)


def _mean_if_positive(estimates: Floats, errors: Floats) -> Floats:
    """An expected count is known to be positive, which raises an estimate that is near zero or below it."""
    errors = np.maximum(errors, 1e-12)
    return estimates + errors * np.sqrt(2 / np.pi) / erfcx(-estimates / errors / np.sqrt(2))
