"""How much memory a Parquet file's columns would take. A few kilobytes can stand for many gigabytes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

BYTES_AT_ONCE = 2**26
MOST_BATCHES = 10_000


def expanded_bytes(source: Any, metadata: pq.FileMetaData, groups: Iterable[int], limit: int) -> Counter[str]:
    """The bytes of each column of text or lists. The size of other columns follows from the count of rows.

    Only these row `groups` are measured, and measuring stops as soon as the total is above `limit`.
    """
    sizes, total = Counter[str](), 0
    for group in groups:
        for column in range(metadata.num_columns):
            for size in _sizes(source, metadata, group, column):
                sizes[metadata.schema.column(column).path] += size
                if (total := total + size) > limit:
                    return sizes
    return sizes


def _sizes(source: Any, metadata: pq.FileMetaData, group: int, column: int) -> Iterator[int]:
    """Yield the parts of one column chunk's size. Each is yielded before more memory is needed to go on."""
    leaf, chunk = metadata.schema.column(column), metadata.row_group(group).column(column)
    if leaf.max_repetition_level:
        yield 8 * chunk.num_values
    if leaf.physical_type == "FIXED_LEN_BYTE_ARRAY":
        yield leaf.length * chunk.num_values
    if leaf.physical_type != "BYTE_ARRAY":
        return
    yield (stored := chunk.total_uncompressed_size)
    # Text that is stored once may be used by many rows, through a dictionary or as a shared prefix.
    rows = metadata.row_group(group).num_rows
    if "DELTA_BYTE_ARRAY" in chunk.encodings:
        file = pq.ParquetFile(source, metadata=metadata)
        at_once = max(BYTES_AT_ONCE // (stored + 1), rows // MOST_BATCHES, 1)
    elif any("DICTIONARY" in encoding for encoding in chunk.encodings):
        file = pq.ParquetFile(source, metadata=metadata, read_dictionary=[leaf.path])
        at_once = BYTES_AT_ONCE // 8
    else:
        return
    yield -stored
    for batch in file.reader.iter_batches(at_once, [group], [column], use_threads=False):
        yield _text_bytes(batch.column(0))


def _text_bytes(values: pa.Array) -> int:
    if isinstance(values, pa.ExtensionArray):
        return _text_bytes(values.storage)
    if pa.types.is_struct(values.type):
        return sum(map(_text_bytes, values.flatten()))
    if values.type.num_fields:
        return _text_bytes(values.values)
    if pa.types.is_dictionary(values.type):
        return pc.sum(pc.binary_length(values.dictionary).take(values.indices), min_count=0).as_py()
    return values.nbytes
