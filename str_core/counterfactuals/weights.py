"""How much each control counts in a fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.data.sample import Sample
from str_core.inference.state import FittedState
from str_core.terms.controls import Controls


def coefficients_of_controls(state: FittedState) -> tuple[Controls, Floats]:
    """The model's controls, and the effect of one unit of each on the scale of the regression."""
    for term in state.terms:
        if isinstance(term, Controls):
            own = state.problem.design.slice_of(term.label)
            return term, state.estimate.coefficients[own] * state.problem.scale
    return Controls(()), np.zeros(0)


def spread_of_fills(state: FittedState, later: Sample, errors: Mapping[str, Floats]) -> Floats:
    """The standard error that filled controls add to each row, if all of them err the same way."""
    term, coefficients = coefficients_of_controls(state)
    spreads = np.zeros(len(later.rows))
    for member, coefficient in zip(term.members, coefficients, strict=True):
        values, error = later.rows.numbers(member.column), errors.get(member.column, 0.0)
        spreads += np.abs(coefficient * (member.standardised(values + error) - member.standardised(values)))
    return spreads


def slopes_of_controls(state: FittedState) -> pd.Series:
    """How far the series moves with one unit of each control, at their usual levels."""
    term, coefficients = coefficients_of_controls(state)
    level = state.sample.values[state.problem.weights > 0].mean(keepdims=True)
    stretch = state.transform.stretch(state.transform.forward(level))
    # A control's own scale has a slope of 1 at its usual level.
    slopes = coefficients * stretch / [member.unit for member in term.members]
    return pd.Series(slopes, pd.Index(term.columns, name="control"), name="slope")
