"""Tables, durations and sizes as text."""

import re

import pandas as pd


def markdown_table(table: pd.DataFrame) -> str:
    """The columns are aligned, so that the table also reads well in a terminal."""
    rows = [[escaped(value) for value in row] for row in [table.columns, *table.itertuples(index=False)]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def escaped(value: object) -> str:
    """Text on one line, which cannot break a table or become HTML, a link, emphasis or a formula."""
    return re.sub(r"[\\|<*`~$&\]]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(str(value).split()))


def duration(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def size(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 999.5e6 else f"{count / 1e9:.3g} GB"
