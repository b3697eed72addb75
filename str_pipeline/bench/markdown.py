"""Tables as Markdown, aligned so that they also read well in a terminal."""

import pandas as pd


def markdown_table(table: pd.DataFrame) -> str:
    rows = [[_cell(value) for value in row] for row in [table.columns, *table.itertuples(index=False)]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def _cell(value: object) -> str:
    """Escape a cell, so that an error message in it cannot break the table or become HTML."""
    return " ".join(str(value).split()).replace("|", r"\|").replace("<", r"\<")
