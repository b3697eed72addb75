"""Files and frames as users have them, read into one long table of series.

Data flows one way: bytes → a grid (`formats`) → named cells (`layout`) → roles of the columns
(`columns`) → stamps and numbers → a long table (`assembly`).
"""

from str_pipeline.reading.api import read_bytes, read_many, read_table, table_from_frame
from str_pipeline.reading.cells import NoSuchColumn
from str_pipeline.reading.columns import NoTimeColumn
from str_pipeline.reading.options import ReadOptions, in_pipeline_terms
from str_pipeline.reading.table import SeriesTable, join_keys

__all__ = [
    "NoSuchColumn",
    "NoTimeColumn",
    "ReadOptions",
    "SeriesTable",
    "in_pipeline_terms",
    "join_keys",
    "read_bytes",
    "read_many",
    "read_table",
    "table_from_frame",
]
