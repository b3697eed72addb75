"""A large file that is read in pieces gives the rows that it gives when it is read whole."""

import pytest

from str_pipeline.reading import ReadOptions, read_many, read_table
from str_pipeline.reading.batches import read_batches
from str_pipeline.reading.cells import from_frame
from str_pipeline.reading.notes import Notes
from tests.pipeline.reading.samples import BODY, DAILY, DAYS, FRAME, assert_daily, table_text

VISITS = table_text(date=DAYS.date, visits=range(20))


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("str_pipeline.reading.pieces.PIECE_BYTES", 120)


@pytest.mark.parametrize(
    "text",
    ['date,"net\nsales"\n' + BODY, '"Sales\nby day"\n' + DAILY, f"Sales\n\n{DAILY}".replace("\n", "\r\r\n")],
    ids=["a heading of two lines", "a title of two lines", "doubled carriage returns"],
)
def test_later_pieces_get_the_whole_header(text):
    assert_daily(read_many([("a.csv", text.encode())], ReadOptions()))


@pytest.mark.parametrize("number", [1, 2])
def test_a_chosen_table_is_read_without_the_others(number):
    content, options = f"{DAILY}\n{VISITS}".encode(), ReadOptions(table=number)
    assert read_many([("a.csv", content)], options).frame.equals(read_table(content, options).frame)


def test_keys_that_are_named_in_one_list_divide_the_batches():
    pieces = [("", from_frame(FRAME.assign(land="x", shop=shop))) for shop in "ab"]
    batches = read_batches(pieces, ReadOptions(id="land,shop"), (), Notes(), most_rows=20)
    assert [table.frame["unique_id"].unique().tolist() for table in batches] == [["x/a"], ["x/b"]]
