"""Following a refusal's advice to the letter gives the right table."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.reading.samples import advised, read, refusal, table_text

DAYS = pd.date_range("2024-04-01", periods=10)
HOURS = pd.date_range("2024-04-01", periods=10, freq="6h")
MONTHS = pd.date_range("1969-01-01", periods=10, freq="MS")
SPARSE_MONTHS = pd.date_range("2001-03-01", periods=10, freq="12MS")
VALUES = np.arange(10) + 1.125

# The file, the options given, the right stamps, and the words that end the first remedy.
CASES = {
    "day or month first": (table_text(d=DAYS.strftime("%d/%m/%Y"), y=VALUES), {}, DAYS, " or --"),
    "month and year": (table_text(d=SPARSE_MONTHS.strftime("%b-%y"), y=VALUES), {}, SPARSE_MONTHS, None),
    "decimal mark": (table_text(";", d=DAYS, y=VALUES), {}, DAYS, " or --"),
    "no time": (table_text(y=VALUES), {"decimal": "."}, MONTHS, None),
    "a finer time": (table_text(d=HOURS.date, at=HOURS.time, y=VALUES), {"time": "d"}, HOURS, ";"),
    "several tables": (table_text(d=DAYS, y=VALUES) + "\n" + table_text(d=DAYS, z=-VALUES), {}, DAYS, ";"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_first_remedy_works(case):
    text, options, stamps, end = CASES[case]
    message = refusal(text, **options).split("such as ")[-1]
    table = read(text, **options | advised(message.split(end)[0] if end else message))
    assert table.frame["ds"].tolist() == stamps.tolist()
    assert table.frame["y"].tolist() == VALUES.tolist()
