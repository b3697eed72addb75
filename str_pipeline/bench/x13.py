"""The Census Bureau's X-13ARIMA-SEATS, through statsmodels, where its program is installed."""

import os
import shutil
import tempfile
import warnings
from datetime import date
from pathlib import Path

import pandas as pd
from dateutil.easter import easter

from str_pipeline.bench.machine import installed_version

# The build that writes HTML has other names for the files that statsmodels reads.
PROGRAMS = ("x13as", "x13as_ascii")
FEWEST_MONTHS = 36
NOT_INSTALLED = (
    "X-13 is not run, because it needs statsmodels and the program x13as, on the PATH or in the folder "
    "that X13PATH names. conda-forge has the program."
)
# The airline model, with tests for trading days, Easter and outliers, and the X-11 filters.
SPECIFICATION = """
series{}
transform{function=%s}
regression{aictest=(%s)}
arima{model=(0 1 1)(0 1 1)}
outlier{}
x11{}
"""


def find_program() -> Path | None:
    """None unless both the program and statsmodels are there."""
    folders = os.pathsep.join(filter(None, map(os.environ.get, ("X13PATH", "PATH"))))
    found = [path for name in PROGRAMS if (path := shutil.which(name, path=folders))]
    return Path(found[0]).absolute() if found and installed_version("statsmodels") else None


def x13_adjustment(y: pd.Series, transform: str = "auto", year: int = 12) -> tuple[pd.Series, pd.Series]:
    """The trend and the adjusted series of data with `year` rows a year, in its units.

    `transform` is auto, log or none. The adjusted series is also free of trading-day and Easter effects.
    """
    from statsmodels.tools.sm_exceptions import X13Warning
    from statsmodels.tsa.x13 import x13_arima_analysis

    if (program := find_program()) is None:
        raise FileNotFoundError(NOT_INSTALLED)
    if year not in (4, 12):
        raise ValueError("X-13 takes only months and quarters.")
    months = pd.period_range(y.index[0], periods=len(y), freq="M" if year == 12 else "Q").to_timestamp()
    # The test for Easter stops the program unless some Easter Saturday falls in March.
    is_early = any(easter(each) <= date(each, 4, 1) for each in months.year[months.month == 4])
    # The program leaves its output files behind.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", X13Warning)  # They are diagnostics, such as peaks in a spectrum.
        result = x13_arima_analysis(
            pd.Series(y.to_numpy(), months),
            rawspec=SPECIFICATION % (transform, "td easter" if is_early else "td"),
            x12path=str(program.parent),
            tempdir=folder,
        )
    return result.trend.set_axis(y.index), result.seasadj.set_axis(y.index)
