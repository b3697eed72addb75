"""Small tables whose right reading is known, and a short way to read them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.reading import ReadOptions, read_table

DAYS = pd.date_range("2024-01-01", periods=20, unit="us")
SALES = np.round(np.random.default_rng(0).normal(1200, 300, len(DAYS)), 2)
LINES = [f"{day:%Y-%m-%d},{value}" for day, value in zip(DAYS, SALES, strict=True)]
BODY = "\n".join(LINES) + "\n"
DAILY = "date,sales\n" + BODY
FRAME = pd.DataFrame({"date": DAYS, "sales": SALES})


def read(content, extra_columns=(), **options):
    content = content.encode() if isinstance(content, str) else content
    return read_table(content, ReadOptions(**options), extra_columns=extra_columns)


def refusal(content, **options):
    with pytest.raises(InputError) as raised:
        read(content, **options)
    return str(raised.value)


def advised(message):
    """The options that a message tells the user to give, as `read` takes them."""
    options = {}
    for name, typed in re.findall(r"--([a-z-]+)[ =]('[^']*'|\S*[^\s.,;]|[.,])", message):
        (value,) = shlex.split(typed)
        is_repeatable = name in ("time", "value", "id", "missing", "zero")
        options[name.replace("-", "_")] = [*options.get(name, []), value] if is_repeatable else value
    return options


def table_text(separator=",", **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def assert_daily(table):
    assert table.frame["ds"].tolist() == DAYS.tolist()
    assert table.frame["y"].tolist() == SALES.tolist()
    assert not table.failures


def said(sentences, words):
    return any(words in sentence for sentence in sentences)
