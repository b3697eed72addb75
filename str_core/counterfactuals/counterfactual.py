"""Some rows beside the paths that a fit of earlier rows draws for them, and the running total of the gap."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.counterfactuals.experiment import Experiment
from str_core.counterfactuals.weights import spread_of_fills
from str_core.data.sample import Sample
from str_core.inference.forecasting import Forecast
from str_core.inference.state import FittedState
from str_core.modelling.model import Options
from str_core.results.fit import Fit

MOST_DRAWN = 10_000_000
ROUNDING = 1e-9


class Total(NamedTuple):
    effect: float
    lower: float
    upper: float
    p_value: float
    """Twice the share of paths whose total lies beyond the observed one."""


@dataclass(frozen=True, eq=False)
class Counterfactual:
    fit: Fit
    places: Ints
    """The rows of the experiment that it covers."""
    observed: Floats
    """NaN in rows that do not count."""
    expected: Floats
    paths: Floats
    """(rows, paths)."""
    weights: Floats
    """What each row counts for in a total: 1, or a rate's denominator, or 0 if it has no value."""

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        options: Options,
        history: Ints,
        ahead: Ints,
        paths: int,
        fill_errors: Mapping[str, Floats] | None = None,
    ) -> "Counterfactual":
        """Fit the rows `history`. Of the rows `ahead`, the forecast sees only the controls and covariates."""
        frame, value = experiment.frame, experiment.value
        fit = options.fit(frame.iloc[history], value=value)
        state, counts = fit.state, experiment.usable[ahead]
        later = state.sample.later(frame.iloc[ahead], frame.index[ahead])
        # The values are withheld, also from a model that has their own lags as a covariate.
        columns = {name: column for name, column in later.rows.columns.items() if name != value}
        later = replace(later, rows=replace(later.rows, columns=columns))
        is_known = _has_inputs(state, later, counts)
        observed = np.where(counts, later.values, np.nan)[is_known]
        later = replace(later, index=later.index[is_known], rows=later.rows.take(is_known))
        forecast = Forecast(state, len(observed), replace(later, values=observed * np.nan), None)
        random = np.random.default_rng(0)
        drawn = forecast.paths(min(paths, MOST_DRAWN // len(observed)), random).to_numpy()
        centre = forecast.distribution.forecast
        if fill_errors:
            spreads = spread_of_fills(state, later, {n: one[is_known] for n, one in fill_errors.items()})
            # One draw serves a whole run of filled rows, since their errors may well be alike.
            runs = np.cumsum(np.diff(spreads > 0, prepend=False))
            scores = random.standard_normal((runs[-1] + 1, drawn.shape[1]))[runs]
            drawn = (
                drawn + (spreads * state.transform.stretch(state.transform.forward(centre)))[:, None] * scores
            )
        per = 1.0 if options.per is None else later.rows.numbers(options.per)
        weights = np.where(np.isnan(observed), 0.0, per)
        expected = _adding_up(centre, forecast.distribution.mean(), drawn, weights)
        return cls(fit, ahead[is_known], observed, expected, drawn, weights)

    def running(self, values: Floats) -> Floats:
        """The total up to each row, along the first axis. That of a rate divides sums."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        sums = np.cumsum(np.where(weights > 0, values, 0.0) * weights, axis=0)
        if self.fit.model.per is None:
            return sums
        return sums / np.where(np.cumsum(weights, axis=0) > 0, np.cumsum(weights, axis=0), np.nan)

    @cached_property
    def effects(self) -> Floats:
        """The running total of observed less expected."""
        return self.running(self._gaps(self.expected[:, None]))[:, 0]

    @cached_property
    def drawn_effects(self) -> Floats:
        """(rows, paths): the running total of observed less each path."""
        return self.running(self._gaps(self.paths))

    def _gaps(self, values: Floats) -> Floats:
        """Rounding must not count as an effect in a series that has no noise."""
        observed = self.observed[:, None]
        return np.where(np.abs(observed - values) <= ROUNDING * np.abs(observed), 0.0, observed - values)

    def total(self, level: float) -> Total:
        effect, totals = self.effects[-1:], self.drawn_effects[-1:]
        lower, upper = _interval(effect, totals, level)
        beyond = int(min(np.count_nonzero(totals <= 0), np.count_nonzero(totals >= 0)))
        return Total(
            effect.item(), lower.item(), upper.item(), min(2 * (beyond + 1) / (totals.size + 1), 1.0)
        )

    def columns(self, level: float) -> dict[str, Floats]:
        """What `Impact.to_frame` documents."""
        low, high = _interval(self.expected, self.paths, level)
        curves = {
            "expected": (self.expected, low, high),
            "effect": (self.observed - self.expected, self.observed - high, self.observed - low),
            "total": (self.effects, *_interval(self.effects, self.drawn_effects, level)),
        }
        return {"observed": self.observed} | {
            name + side: values
            for name, curve in curves.items()
            for side, values in zip(("", "_lower", "_upper"), curve, strict=True)
        }

    def widened(self, factor: float) -> "Counterfactual":
        """With every path this many times as far from what is expected, within the series' bounds."""
        centre = self.expected[:, None]
        paths = np.clip(centre + factor * (self.paths - centre), *self.fit.state.bounds)
        return self if factor == 1 else replace(self, paths=paths)


def _interval(estimates: Floats, drawn: Floats, level: float) -> tuple[Floats, Floats]:
    lower, upper = np.quantile(drawn, [0.5 - level / 200, 0.5 + level / 200], axis=1)
    return np.minimum(lower, estimates), np.maximum(upper, estimates)


def _has_inputs(state: FittedState, later: Sample, counts: Bools) -> Bools:
    is_known = np.ones(len(counts), dtype=bool)
    for term in state.terms:
        is_known &= term.is_known(later.rows)
        if not (lacking := counts & ~is_known).any():
            continue
        first = later.index[lacking.argmax()]
        if later.value in term.columns:
            raise InputError(
                f"At {first} the term {term.label!r} needs a value of the series that is missing, or that "
                "the intervention has touched. Leave the term out, or give an earlier `end`."
            )
        raise InputError(
            f"For {first} the term {term.label!r} lacks an input, of that time or an earlier one, or has "
            "never seen its label. Fill it in, or leave that time out with `exclude`."
        )
    return is_known


def _adding_up(medians: Floats, means: Floats, paths: Floats, weights: Floats) -> Floats:
    """Values between each row's median and its mean, whose total is nearest to the median of the totals.

    Under skewed noise the medians add up to too little. The means would follow an unlikely scenario for the
    latest shock.
    """
    room = weights @ (means - medians)
    wanted = np.median(weights @ paths) - weights @ medians
    return medians + np.clip(wanted / room, 0, 1) * (means - medians) if 0 < abs(room) < np.inf else medians
