"""Sources that have types of their own: Parquet, frames, JSON and workbooks."""

import errno
import gzip
import io
import json
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from str_pipeline.reading import ReadOptions, read_many, table_from_frame
from tests.pipeline.reading.samples import DAILY, DAYS, FRAME, read, refusal, said
from tests.pipeline.reading.test_formats import workbook, zipped

# All in summer, so that the offsets alone do not show the zone.
ZONED = pd.Series(pd.date_range("2024-07-01", periods=6, freq="h", tz="Europe/Lisbon"))
ARROW = ZONED.astype(pd.ArrowDtype(pa.timestamp("ns", "Europe/Lisbon")))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"at": ARROW, "y": range(6)}),
        pd.DataFrame({"y": range(6)}, index=pd.Index(ARROW)),
        pd.DataFrame({"at": ZONED.astype(object), "y": range(6)}),
        pd.DataFrame({"at": ZONED.astype("category"), "y": range(6)}),
    ],
    ids=["arrow", "arrow index", "objects", "categories"],
)
def test_timestamps_keep_the_name_of_their_zone(frame):
    stamps = table_from_frame(frame, ReadOptions()).frame["ds"]
    assert str(stamps.dt.tz) == "Europe/Lisbon" and stamps.tolist() == ZONED.tolist()


def test_files_with_different_units_of_time_keep_their_zone():
    parts = {"a": ARROW[:3], "b": ZONED[3:].dt.as_unit("ms")}
    files = [(name, pd.DataFrame({"at": part, "y": 1.5}).to_parquet()) for name, part in parts.items()]
    assert str(read_many(files, ReadOptions()).frame["ds"].dt.tz) == "Europe/Lisbon"


NUMBERS = ["1.234", "987.000", "0.500", "12.500"]
FLOATS = [*map(float, NUMBERS), 1.234e-7]
TYPED = {
    "parquet decimals": lambda: pd.DataFrame(
        {"d": DAYS[:5], "y": map(Decimal, [*NUMBERS, "1.234e-7"])}
    ).to_parquet(),
    "json": lambda: json.dumps([{"d": str(d), "y": y} for d, y in zip(DAYS, FLOATS, strict=False)]),
    "xlsx": lambda: workbook(Data=[["d", "y"], *zip(DAYS, FLOATS, strict=False)]),
}


@pytest.mark.parametrize("decimal", [None, ",", "."])
@pytest.mark.parametrize("kind", TYPED)
def test_the_decimal_mark_does_not_apply_to_typed_numbers(kind, decimal):
    assert read(TYPED[kind](), decimal=decimal).frame["y"].tolist() == FLOATS


def test_decimals_with_three_places_beside_text_with_a_decimal_comma():
    typed = pd.DataFrame({"d": DAYS[:4], "y": map(Decimal, NUMBERS)}).to_parquet()
    files = [("a", typed), ("b", b"d;y\n2024-01-05;1.234\n2024-01-06;2,5\n")]
    assert read_many(files, ReadOptions(decimal=",")).frame["y"].tolist() == [*FLOATS[:4], 1234, 2.5]


def with_formulas(column, rows, stored=b""):
    """A workbook in which some cells of a column are formulas, all with the same `stored` XML."""
    cells = [["date", "sales"], *FRAME.to_numpy().tolist()]
    for row in rows:
        cells[row - 1][column] = "=1+1"
    with zipfile.ZipFile(io.BytesIO(workbook(Data=cells))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if stored:
        sheet = "xl/worksheets/sheet1.xml"
        members[sheet] = re.sub(rb"><f>1\+1</f><v ?(/>|></v>)", stored, members[sheet])
    return zipped(members)


@pytest.mark.parametrize("stored", [b"", b"><f>1+1</f><v>0</v>"], ids=["nothing", "zero"])
def test_formulas_that_were_never_calculated_are_reported(stored):
    table = read(with_formulas(1, [5, 9], stored))
    assert np.flatnonzero(table.frame["y"].isna()).tolist() == [3, 7]
    assert said(table.warnings, "2 formulas with no stored value, first in cell B5")


@pytest.mark.parametrize(
    ("stored", "count"), [(b"><f>1+1</f><v>2</v>", 20), (b' t="str"><f>1+1</f><v></v>', 18)]
)
def test_calculated_formulas_are_not_reported(stored, count):
    table = read(with_formulas(1, [5, 9], stored))
    assert table.frame["y"].count() == count and not table.warnings


@pytest.mark.parametrize("column", [0, 1])
def test_a_refusal_names_the_formulas_behind_it(column):
    assert "20 formulas with no stored value" in refusal(with_formulas(column, range(2, 22)))


def wrapped_memory_error():
    error = ValueError("Unable to read workbook")
    error.__context__ = MemoryError()
    return error


@pytest.mark.parametrize(
    "error", [MemoryError(), pa.ArrowMemoryError("malloc"), OSError(errno.ENOMEM, ""), wrapped_memory_error()]
)
@pytest.mark.parametrize(
    ("library", "function", "content"),
    [
        (gzip.GzipFile, "read", gzip.compress(DAILY.encode())),
        (pyarrow.parquet, "ParquetFile", FRAME.to_parquet()),
        (openpyxl, "load_workbook", workbook(Data=[[1]])),
    ],
    ids=["gzip", "parquet", "xlsx"],
)
def test_running_out_of_memory_is_not_called_damage(library, function, content, error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(library, function, fail)
    with pytest.raises(MemoryError, match="not enough memory"):
        read(content)
