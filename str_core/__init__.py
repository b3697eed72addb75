"""Seasonal-trend decomposition using regression (STR). Start with `decompose`.

The public names are those in `__all__`, with the arguments and attributes that their docstrings describe.
Submodules are internal, except for `str_core.sktime`, and so are the other attributes of a fit.

The library prints nothing. Bad input raises `InputError`, which is a `ValueError`. When a fit leaves out
something that you gave it, or the data has distorted it, it warns with `STRWarning` and repeats the warning
in `Fit.warnings`.

All examples assume `import numpy as np`, `import pandas as pd` and `import str_core`.
"""

from str_core.base.errors import InputError, STRWarning
from str_core.base.version import __version__
from str_core.causes.explanation import explain
from str_core.data.rate_noise import RateNoise
from str_core.data.transforms import Growth
from str_core.estimators.convex import Absolute, Lasso, Matched, Quantile
from str_core.estimators.counts import NegativeBinomial, Poisson
from str_core.estimators.least_squares import Squared
from str_core.estimators.reweighted import Bisquare, Huber
from str_core.evaluation.backtests import backtest
from str_core.evaluation.result import Backtest
from str_core.modelling.automatic import AutoModel
from str_core.modelling.model import Model
from str_core.monitoring.monitor import Monitor
from str_core.remainders.autoregressive import AR
from str_core.remainders.base import Independent
from str_core.remainders.known import KnownCovariance
from str_core.results.decomposition import decompose
from str_core.results.fit import Fit
from str_core.results.fits import Fits
from str_core.results.many import decompose_many
from str_core.seasons.cycles import CustomCycle, WorkingDays
from str_core.selection.cross_validation import KFold, LeaveOneOut
from str_core.selection.reml import REML
from str_core.storage import load
from str_core.terms.bases import Fourier, SplineTrend
from str_core.terms.calendar import Easter, TradingDays
from str_core.terms.categorical import Categorical
from str_core.terms.covariates import FlexibleCovariate, SeasonalCovariate, StaticCovariate
from str_core.terms.curves import SmoothCovariate
from str_core.terms.holidays import Holidays
from str_core.terms.interventions import LevelShift, Ramp, ShiftAndDecay, Spike, TemporaryChange
from str_core.terms.smooth import Seasonal, Trend
from str_core.terms.wandering import WanderingTrend

__all__ = [
    "AR",
    "REML",
    "Absolute",
    "AutoModel",
    "Backtest",
    "Bisquare",
    "Categorical",
    "CustomCycle",
    "Easter",
    "Fit",
    "Fits",
    "FlexibleCovariate",
    "Fourier",
    "Growth",
    "Holidays",
    "Huber",
    "Independent",
    "InputError",
    "KFold",
    "KnownCovariance",
    "Lasso",
    "LeaveOneOut",
    "LevelShift",
    "Matched",
    "Model",
    "Monitor",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "Ramp",
    "RateNoise",
    "STRWarning",
    "Seasonal",
    "SeasonalCovariate",
    "ShiftAndDecay",
    "SmoothCovariate",
    "Spike",
    "SplineTrend",
    "Squared",
    "StaticCovariate",
    "TemporaryChange",
    "TradingDays",
    "Trend",
    "WanderingTrend",
    "WorkingDays",
    "__version__",
    "backtest",
    "decompose",
    "decompose_many",
    "explain",
    "load",
]
