"""Tables, durations and sizes as text."""

import re

import humanize
import pandas as pd


def markdown_table(table: pd.DataFrame) -> str:
    """The columns are aligned, so that the table also reads well in a terminal."""
    text = table.astype(object).map(escaped).rename(columns=escaped)
    return text.to_markdown(index=False, tablefmt="github", disable_numparse=True)


def escaped(value: object) -> str:
    """Text on one line, which cannot break a table or become HTML, a link, emphasis or a formula."""
    return re.sub(r"[\\|<*`~$&\]]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(str(value).split()))


def duration(seconds: float) -> str:
    """Seconds are not turned into minutes, so that long times can be compared at a glance."""
    return f"{seconds:,.0f} s" if seconds >= 100 else humanize.metric(seconds, "s")


def size(count: float) -> str:
    return humanize.metric(count, "B")
