"""The result of `impact`."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from str_core.counterfactuals.counterfactual import Counterfactual
from str_core.counterfactuals.experiment import Experiment, spelled
from str_core.counterfactuals.placebos import Placebos
from str_core.counterfactuals.weights import slopes_of_controls

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Impact:
    """What an intervention did, as `impact` returns it. Printing it gives one sentence.

    Attributes
    ----------
    effect : float
        The total over the window of what was observed less what would have happened, in the data's units.
        For a rate it is the change in the window's rate.
    lower, upper : float
        The interval of `effect`.
    p_value : float
        The two-sided chance of so large a total if nothing had been done. It comes from up to 4,000
        simulated paths, so it is at least about 0.0005.
    observed, expected : float
        The window's total, and what it would have been.
    relative_effect : float
        `effect` as a share of `expected`, or NaN unless that is positive.
    level : float
        The percentage that the intervals cover.
    placebos : DataFrame
        The same analysis at earlier dates: `start`, `end`, `effect`, `lower`, `upper`, `p_value`, and whether
        it was `significant`.
    placebo_rate : float
        The share of the placebos that were significant, or NaN if there are none.
    widening : float
        The factor, at least 1, by which the intervals were widened in view of the placebos.
    controls : Series
        For each control that was used, how far the series moves with one unit of it, at their usual levels.
    fit : Fit
        The fit of the rows before the intervention.
    warnings : tuple of str
        The warnings that were given, and the notes of the fit.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 70) + 5 * (np.arange(70) >= 60)
    >>> result = str_core.impact(y, start=60)
    >>> result.lower < 50 < result.upper, len(result.placebos)
    (True, 10)
    """

    def __init__(
        self,
        experiment: Experiment,
        counterfactual: Counterfactual,
        placebos: Placebos,
        level: float,
        warnings: tuple[str, ...],
    ) -> None:
        widened = counterfactual.widened(placebos.widening)
        self.effect, self.lower, self.upper, self.p_value = widened.total(level)
        self.observed = float(widened.running(widened.observed)[-1])
        self.expected = self.observed - self.effect
        self.relative_effect = self.effect / self.expected if self.expected > 0 else math.nan
        self.placebos, self.widening = placebos
        self.placebo_rate = float(self.placebos["significant"].astype(float).mean())
        self.level, self.fit, self.warnings = level, widened.fit, warnings
        self.controls = slopes_of_controls(widened.fit.state)
        self._name = "the series" if experiment.value == "y" else str(experiment.value)
        self._rows = experiment.rows.take(widened.places)
        self._table = pd.DataFrame(widened.columns(level), self._rows.stamps)

    def __str__(self) -> str:
        first, last = spelled(self._rows, 0), spelled(self._rows, -1)
        when = f"At {first}" if first == last else f"From {first} to {last}"
        per = self.fit.model.per
        subject = f"the total of {self._name}" if per is None else f"{self._name} per {per}"
        size = self.number(abs(self.effect))
        size += "" if math.isnan(self.relative_effect) else f" ({_percentage(abs(self.relative_effect))})"
        verdict = "a clear effect" if self.lower > 0 or self.upper < 0 else "which may well be chance"
        chance = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
        fooled, count = self.placebos["significant"].sum(), len(self.placebos)
        check = f"{fooled} of {count} placebo dates" if count else ""
        return (
            f"{when}, {subject} was {size} {'lower' if self.effect < 0 else 'higher'} than expected without "
            f"the intervention, {verdict} ({self.level:g}% interval {self.number(self.lower, '+')} to "
            f"{self.number(self.upper, '+')}, {chance}); "
            + (f"{check} would have fooled this test." if count else "no placebo date was tried.")
        )

    def __repr__(self) -> str:
        return f"<Impact: {self}>"

    def number(self, value: float, sign: str = "") -> str:
        """Internal: a total as text, with as many decimals as the interval's width calls for."""
        width = self.upper - self.lower or abs(self.effect) or 1.0
        decimals = int(np.clip(1 - np.floor(np.log10(width)), 0, 12))
        return f"{value:{sign}z,.{decimals}f}"

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the window, in order of time.

        Returns
        -------
        DataFrame
            The columns are `observed`, and then `expected` (what would have happened), `effect` (their
            difference) and `total` (the effect so far), each with `_lower` and `_upper`. For a rate, `total`
            is the change in the rate of all rows so far.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 70) + 5 * (np.arange(70) >= 67)
        >>> str_core.impact(y, start=67, placebos=0).to_frame()["expected"].round(-1).to_dict()
        {67: 100.0, 68: 100.0, 69: 100.0}
        """
        return self._table.copy()

    def plot(self) -> "Figure":
        """Plot what would have happened, the effect at each time and the running total, with their intervals.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 70) + 5 * (np.arange(70) >= 60)
        >>> figure = str_core.impact(y, start=60, placebos=0).plot()
        """
        from str_core.counterfactuals import plots

        return plots.impact(self.fit.state, self._rows, self._table, self.level, self._name)


def _percentage(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{share:.1%}"
