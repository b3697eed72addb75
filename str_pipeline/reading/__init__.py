"""Reads files and frames, as users have them, into one long table of series.

Data flows one way. `formats` turns bytes into a grid of text, in which `layout` finds the header and the
data. `columns` decides which columns hold the time, the values and the keys. `stamps` and `numbers` parse
those, and `assembly` builds the long table. A stamp is the parsed time of a row.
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
