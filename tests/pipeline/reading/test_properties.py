"""Any bytes give a sound table or an InputError; any faithful spelling of a table gives that table."""

import contextlib
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from str_core import InputError
from tests.pipeline.reading.samples import DAILY, read
from tests.pipeline.reading.test_formats import SAVED
from tests.pipeline.reading.test_layout import LAYOUTS
from tests.pipeline.reading.test_times import WRITTEN

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

EXAMPLES = int(os.environ.get("STR_READER_EXAMPLES", "75"))
searching = settings(
    max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)

NAMES = ["date", "y", "ds", "unique_id", "year", "month", "hour", "time", "k", "t", "series", "", "2021"]
CELLS = [
    *[
        "",
        "NA",
        "Total",
        '"',
        "a",
        "#",
        "inf",
        "1e400",
        "-0",
        "1,5",
        "1.234",
        "(5)",
        "$",
        "true",
        "9" * 30,
        "٣",
    ],
    *[
        "0",
        "1",
        "24",
        "2024",
        "1991.1",
        "45321.5",
        "19580329",
        "1706572800",
        "1e18",
        "12:30",
        "25:61",
        "1 W1",
    ],
    *["2024-01-31", "0000-01-01", "9999-12-31 23:59-12:00", "2024-10-27 02:00", "2024-06-01T00:00+02:00"],
    *["2024-01-01T00:00Z", "03/04/2024", "31/12/99", "Jan-24", "1956 Q5", "1987 W53", "0001-01-01"],
]
OPTIONS = st.sampled_from(
    [
        *[{}] * 4,
        {"id": "k"},
        {"wide": True},
        {"time": "date", "value": "y"},
        {"time": ["date", "hour"]},
        {"start": "2024-01", "freq": "month"},
        {"repeats": "sum", "timezone": "Europe/Berlin"},
        {"decimal": ",", "date_order": "ymd", "header_row": 1},
        {"time_format": "excel"},
        {"time_format": "decimal_year"},
        {"extra_columns": ["k", "t"]},
    ]
)


def assert_sound_or_refused(content, options):
    with contextlib.suppress(InputError):
        table = read(content, **options)
        frame = table.frame
        assert len(frame) and frame["ds"].notna().all() and frame["ds"].dtype.kind in "Mif"
        assert frame["y"].dtype == float and not np.isinf(frame["y"]).any()
        assert all(rows["ds"].is_monotonic_increasing for _, rows in table.series())
        assert table.failures.keys().isdisjoint(frame["unique_id"])


@seed(1)
@searching
@given(
    st.sampled_from([b"", b"PAR1", b"PK\x03\x04", b"\x1f\x8b", b"\xff\xfe", b'{"', b"ds,y\n"]),
    st.binary(),
    OPTIONS,
)
def test_arbitrary_bytes(start, rest, options):
    assert_sound_or_refused(start + rest, options)


@st.composite
def odd_tables(draw):
    height = draw(st.integers(1, 8))
    columns = []
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4)):
        pool = draw(st.lists(st.sampled_from(CELLS) | st.text(max_size=3), min_size=1, max_size=3))
        columns.append([name, *(draw(st.sampled_from(pool)) for _ in range(height))])
    if draw(st.booleans()):
        columns.append(["y", *map(str, range(height))])
    separator = draw(st.sampled_from(",;\t "))
    return "\n".join(separator.join(row) for row in zip(*columns, strict=True))


@seed(2)
@settings(searching, max_examples=2 * EXAMPLES)
@given(odd_tables(), OPTIONS)
@pytest.mark.exhaustive
def test_tables_of_odd_cells(text, options):
    assert_sound_or_refused(text, options)


@seed(3)
@searching
@given(
    st.sampled_from([*SAVED, *LAYOUTS]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 5), st.binary(max_size=3)), min_size=1, max_size=3),
)
def test_damaged_files(kind, edits):
    content = SAVED[kind]() if kind in SAVED else LAYOUTS.get(kind, DAILY)
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for place, length, replacement in edits:
        at = int(place * len(content))
        content[at : at + length] = replacement
    assert_sound_or_refused(bytes(content), {})


@seed(4)
@searching
@given(
    written=st.sampled_from(WRITTEN),
    cents=st.lists(st.integers(-(10**9), 10**9), min_size=12, max_size=12),
    order=st.permutations(range(12)),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ",")]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    above=st.sampled_from(["", "Report 2024\n\n"]),
    below=st.sampled_from(["", "\nSource: the shop\n"]),
)
def test_combined_spellings_are_read_right_or_called_ambiguous(
    written, cents, order, marks, separator, encoding, above, below
):
    stamps, pattern = written[0][:12], written[1]
    values = np.array(cents) / 100
    national = str.maketrans({",": marks[0], ".": marks[1]})
    saved = pd.DataFrame(
        {
            "Date": [s.strftime(pattern) for s in stamps],
            "Sales": [f"{v:,.2f}".translate(national) for v in values],
        }
    )
    text = above + saved.iloc[order].to_csv(sep=separator, index=False, lineterminator="\r\n") + below
    try:
        frame = read(text.encode(encoding)).frame
    except InputError as error:
        assert "--date-order" in str(error)
    else:
        assert frame["ds"].tolist() == stamps.tolist()
        assert frame["y"].tolist() == values.tolist()
