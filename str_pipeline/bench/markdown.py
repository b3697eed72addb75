"""Tables as Markdown, aligned so that they also read well in a terminal."""

import re

import pandas as pd


def markdown_table(table: pd.DataFrame) -> str:
    rows = [[escaped(value) for value in row] for row in [table.columns, *table.itertuples(index=False)]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def escaped(value: object) -> str:
    """Text on one line, which cannot break a table or become HTML, a link, emphasis or a formula."""
    return re.sub(r"[\\|<*`~$&\]]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(str(value).split()))
