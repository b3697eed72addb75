"""The paper's model of half-hourly electricity demand in Victoria."""

from dataclasses import replace
from typing import Any

import pandas as pd

from str_core import FlexibleCovariate, Independent, KFold, Model, Seasonal, Trend, WorkingDays

CRITERION = KFold(folds=5, gap=336)
PAPER_CROSS_VALIDATION_MSE = 38_368

# The authors' knots and the λs behind their Table 2, for time in half-hours.
PAPER_MODEL = Model(
    [
        Trend(knots=116, tt=2466.32699107342),
        Seasonal(
            WorkingDays(working="working_day"),
            knots=24,
            nodes=48,
            tt=0.00401369368613609,
            ss=0,
            st=57.1581249609733,
        ),
        Seasonal(
            "week",
            knots=12,
            nodes=84,
            distinct=False,
            tt=1.26121335180502,
            ss=0.388520738728393,
            st=380.199216602477,
        ),
        FlexibleCovariate("temperature", knots=116, tt=18393681.5017231),
        FlexibleCovariate("temperature", power=2, knots=116, tt=15557677.0855466),
    ],
    remainder=Independent(),
    criterion=CRITERION,
)

PAPER_TABLE_2 = pd.Series(
    {
        pd.Timestamp("2000-02-03 14:30"): 687.3,
        pd.Timestamp("2000-02-03 15:00"): 871.3,
        pd.Timestamp("2000-02-03 15:30"): 937.0,
        pd.Timestamp("2000-02-03 16:00"): 767.2,
        pd.Timestamp("2000-02-03 16:30"): 580.4,
        pd.Timestamp("2000-02-04 16:00"): -569.7,
        pd.Timestamp("2000-02-10 14:30"): -611.4,
        pd.Timestamp("2000-02-10 15:00"): -658.9,
        pd.Timestamp("2000-02-10 15:30"): -695.7,
        pd.Timestamp("2000-02-10 16:00"): -728.5,
    }
)


def unsearched_model() -> Model:
    """The same knots, with every λ left to the search."""
    terms = []
    for term in PAPER_MODEL.terms:
        left_open: dict[str, Any] = dict.fromkeys(term.penalty_names)
        terms.append(replace(term, **left_open))
    return replace(PAPER_MODEL, terms=terms)


def largest_residuals(remainder: pd.Series) -> pd.Series:
    """The ten residuals of largest size, in order of time as in the paper's Table 2."""
    return remainder.iloc[remainder.abs().to_numpy().argsort()[-len(PAPER_TABLE_2) :]].sort_index()
