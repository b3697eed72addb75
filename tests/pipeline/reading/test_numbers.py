import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from tests.pipeline.reading.samples import DAYS, advised, read, said, table_text


def read_values(cells, separator=";", **options):
    text = table_text(separator, date=DAYS[: len(cells)].date, y=[f'"{cell}"' for cell in cells])
    return read(text, value="y", **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12"], [1234.5, 12]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1.234.567", "1.000"], [1234567, 1000]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1\xa0234,5", "1\u202f000", "2 000"], [1234.5, 1000, 2000]),
        (["1'234.50", "1’000"], [1234.5, 1000]),
        (["12,34,567.5"], [1234567.5]),
        (["$1,234.50", "-$5", "$-6", "($7.25)", "$ -"], [1234.5, -5, -6, -7.25, 0]),
        (["12,50 €", "-3 €"], [12.5, -3]),
        (["130,-", "12,50"], [130, 12.5]),
        (["USD 5", "USD 6"], [5, 6]),
        (["12.5%", "3%"], [12.5, 3]),
        (["(5)", "6-", "−7", "+8", ".5", "5."], [-5, -6, -7, 8, 0.5, 5]),
        (["1,5E+3", "2e-2"], [1500, 0.02]),
        (["\uff11\uff12.\uff15", "'13"], [12.5, 13]),
        (["987", "1.234", "1.500", "2.001", "1.999", "3.000"], [987, 1234, 1500, 2001, 1999, 3000]),
        (["1.5", "NA", "n/a", "NULL", "-", "#N/A", "..", ""], [1.5, *[np.nan] * 7]),
        (["0.1234567890123456789", "1e308"], [0.12345678901234568, 1e308]),
    ],
)
def test_styles(cells, expected):
    np.testing.assert_array_equal(read_values(cells).frame["y"], expected)


def test_a_point_among_bare_thousands_is_not_taken_for_a_decimal_mark():
    with pytest.raises(InputError, match="--decimal"):
        read_values(["5669", "5.905", "6012"], ",")


@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_three_digits_after_the_only_mark_are_ambiguous(separator, cell, point, comma):
    with pytest.raises(InputError, match=r"row 2.*--decimal"):
        read_values([cell] * 3, separator)
    assert read_values([cell], separator, decimal=".").frame["y"].item() == point
    assert read_values([cell], separator, decimal=",").frame["y"].item() == comma


def test_commas_between_fields_imply_a_decimal_point():
    assert read_values(["1.234"], ",").frame["y"].item() == 1.234
    table = read_values(["1,234"], ",")
    assert table.frame["y"].item() == 1234
    assert said(table.notes, "--decimal ,")


def test_another_column_settles_the_mark():
    assert read("date;y;price\n2024-01-01;1.234;2,5\n", value="y").frame["y"].item() == 1234


@pytest.mark.parametrize(
    "cell", ["12,5", "1.2.3", "12 kg", "5k", "1-2", "10²", "1_000", "0x10", "(-5)", "12 34", "€"]
)
def test_text_among_numbers_is_named_with_its_row(cell):
    with pytest.raises(InputError, match="in 'y', row 4, is not a number"):
        read_values(["1.5", "2.5", cell, "3.5"])


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999", "∞"])
def test_infinite_values_are_named_with_their_row(cell):
    with pytest.raises(InputError, match="row 3, is infinite"):
        read_values(["1.5", cell, "2"])


def test_one_slip_does_not_rescale_a_column():
    days = np.arange("2024-01-01", "2024-02-01", dtype="datetime64[D]")
    for usual, slip in [("1,234", "1,23"), ("1.234", "1,5")]:
        with pytest.raises(InputError, match="--decimal"):
            read(table_text(";", date=days, y=[usual] * 30 + [slip]))


def test_more_spellings_of_missing():
    table = read_values(["1", "-999.0", "Closed", "inf"], missing=[-999, "closed", "inf"])
    assert table.frame["y"].isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("cells", "warning"),
    [(["5", "-999"], "--missing=-999"), (["$5", "€6"], "mixes units"), (["5", "#REF!"], "row 3")],
)
def test_suspicious_cells_are_warned_of(cells, warning):
    assert said(read_values(cells).warnings, warning)


@pytest.mark.parametrize(("cell", "mark"), [("1.0E+20", "1e20"), ("-999,90", "-999,9")])
def test_a_code_for_a_gap_matches_however_it_is_written(cell, mark):
    table = read(table_text(";", date=DAYS[:3], y=[5, cell, 7]), missing=mark)
    assert table.frame["y"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_a_code_for_a_gap_is_found_in_single_precision(dtype):
    content = pd.DataFrame({"date": DAYS[:3], "y": pd.array([5, -99.99, 7], dtype=dtype)}).to_parquet()
    (warning,) = read(content).warnings
    assert read(content, **advised(warning)).frame["y"].isna().tolist() == [False, True, False]


def test_a_column_with_more_stated_gaps_than_numbers_holds_numbers():
    cells = ["closed"] * 15 + [1, 2, 3, 4, 5]
    assert read(table_text(date=DAYS, sales=cells), missing="Closed").frame["y"].sum() == 15
    table = read(table_text(date=DAYS, y=range(20), price=cells), ["price"], missing="closed")
    assert table.frame["price"].dtype == float and table.frame["price"].sum() == 15
