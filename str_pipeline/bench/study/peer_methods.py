"""STL and TBATS as methods of the study. They have their own file so that their checkpoints last."""

import pandas as pd

from str_core.base.arrays import Floats
from str_pipeline.bench.peers import Parts, stl_parts, tbats_parts
from str_pipeline.bench.study.scenarios import PERIODS

LENGTHS = list(PERIODS.values())


def stl(y: Floats) -> pd.DataFrame:
    """statsmodels' MSTL, set up to match R's `mstl`. Gaps are first interpolated within each weekday."""
    return _from_parts(stl_parts(y, LENGTHS))


def robust_stl(y: Floats) -> pd.DataFrame:
    """The same with STL's robustness weights."""
    return _from_parts(stl_parts(y, LENGTHS, robust=True))


def tbats(y: Floats) -> pd.DataFrame:
    """The `tbats` package's automatic model, split by its states. Gaps are filled as for STL."""
    return _from_parts(tbats_parts(y, LENGTHS))


def _from_parts(parts: Parts) -> pd.DataFrame:
    return pd.DataFrame(parts.seasonals, columns=list(PERIODS)).assign(trend=parts.trend)
