"""Files that have a plausible wrong reading: each gives the right table, or says what is the matter."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.reading.samples import advised, read, refusal, said, table_text

DAYS = pd.date_range("2021-01-01", periods=75)
HOURS = pd.date_range("2021-03-01", periods=72, freq="h")
MONTHS = pd.date_range("2015-01-01", periods=30, freq="MS")
QUARTERS = pd.date_range("2015-01-01", periods=12, freq="QS")
WEEKS = pd.date_range("2018-01-01", periods=60, freq="7D")


def in_parts(stamps, pattern, header=""):
    return header + "".join(f"{stamp.strftime(pattern)},{i}.5\n" for i, stamp in enumerate(stamps))


def assert_counted(table, stamps):
    assert table.frame["ds"].tolist() == stamps.tolist()
    assert table.frame["y"].tolist() == [i + 0.5 for i in range(len(stamps))]


@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize(
    ("stamps", "pattern", "header"),
    [
        (MONTHS, "%Y,%m", ""),
        (MONTHS, "%m,%Y", ""),
        (MONTHS, "%Y,%m", "Yıl,Ay,Değer\n"),  # noqa: RUF001
        (MONTHS, "%Y,%m", "Rok,Měsíc,Hodnota\n"),
        (MONTHS, "%Y,%b", "year,period,v\n"),
        (WEEKS, "%G,%V", ""),
        (DAYS, "%Y,%m,%d", ""),
        (DAYS, "%d,%m,%Y", ""),
        (DAYS, "%m,%d,%Y", ""),
        (DAYS, "%Y,%j", "YEAR,DOY,T2M\n"),
        (HOURS, "%Y,%m,%d,%H", ""),
        (HOURS + pd.Timedelta(minutes=50), "%Y,%m,%d,%H,%M", "YYYY,MM,DD,hh,mm,wind\n"),
    ],
)
def test_parts_of_time_are_told_by_their_cells(stamps, pattern, header, is_stated):
    time = [f"column {i + 1}" for i in range(pattern.count("%"))] if is_stated else ()
    assert_counted(read(in_parts(stamps, pattern, header), time=time), stamps)


def test_four_numbers_in_each_year_are_quarters():
    text = table_text(a=QUARTERS.year, b=QUARTERS.quarter, y=np.arange(12) + 0.5)
    table = read(text, time=["a", "b"])
    assert_counted(table, QUARTERS)
    assert said(table.notes, "'b' as the quarter")


@pytest.mark.parametrize(
    ("stamps", "pattern"), [(DAYS, "%Y-%m,%d"), (DAYS, "%Y%m,%d"), (WEEKS[:20], "%G,%V"), (MONTHS, "%y,%m")]
)
def test_hours_are_never_added_to_a_year_or_a_month(stamps, pattern):
    text = in_parts(stamps, pattern, "a,b,y\n")
    assert "add --time-format" in refusal(text, time=["a", "b"])
    assert_counted(read(text, time=["a", "b"], time_format=pattern.replace(",", " ")), stamps)


def test_twelve_numbers_in_each_year_may_be_months_or_shops():
    text = in_parts(MONTHS, "%Y,%m", "year,p,y\n")
    as_time, as_key = refusal(text, value="y").split("or else")
    assert_counted(read(text, **advised(as_time)), MONTHS)
    assert read(text, **advised(as_key.split(";")[0])).frame["p"].nunique() == 12


@pytest.mark.parametrize("shops", [["S1", "S2"], [1, 2, 3, 4]])
def test_a_few_shops_in_each_year_are_not_taken_for_periods(shops):
    rows = "".join(
        f"{year},{shop},{i + year}.5\n" for year in range(2010, 2020) for i, shop in enumerate(shops)
    )
    assert "--id b" in refusal("a,b,y\n" + rows, value="y")


def half_converted(converted, days=DAYS):
    return [converted(day) if day.day <= 12 else f"{day.month}/{day.day}/{day:%y}" for day in days]


CONVERSIONS = {
    "day for month": lambda day: f"{day:%Y-%d-%m}",
    "month for year": lambda day: f"20{day:%m-%d-%y}",
    "month for year, with slashes": lambda day: f"{day:%d/%y}/20{day:%m}",
    "month names": lambda day: pd.Timestamp(day.year, day.day, day.month).strftime("%d-%b-%y"),
    "serials": lambda day: str(
        (pd.Timestamp(day.year, day.day, day.month) - pd.Timestamp("1899-12-30")).days
    ),
}


@pytest.mark.parametrize("days", [DAYS, DAYS[:20], DAYS[::-1]], ids=["long", "short", "newest first"])
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_half_converted_dates_are_refused_with_both_styles(kind, days):
    cells = half_converted(CONVERSIONS[kind], days)
    examples = [
        next(c for c, day in zip(cells, days, strict=True) if (day.day > 12) == late) for late in (1, 0)
    ]
    across = f"k,{','.join(cells)}\na,{','.join(map(str, range(len(cells))))}\n"
    for text in (table_text(date=cells, y=range(len(cells))), across):
        assert "two styles, such as {!r} and {!r}".format(*examples) in refusal(text)


def test_dates_that_only_gained_digits_are_read():
    cells = half_converted(lambda day: f"{day:%m/%d/%Y}")
    table = read(table_text(date=cells, y=np.arange(75) + 0.5))
    assert_counted(table, DAYS)
    assert not table.warnings


def test_swapped_days_show_in_the_order_even_in_one_style():
    cells = [f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%Y-%m-%d}" for day in DAYS]
    assert "day and month swapped" in refusal(table_text(date=cells, y=range(75)))


def readings(tanks, times=2):
    """Each tank is read several times at each stamp, and has a level of its own."""
    rows = pd.MultiIndex.from_product([tanks, HOURS, range(times)], names=["tank", "at", "n"]).to_frame(
        index=False
    )
    noise = np.random.default_rng(5).normal(0, 1, len(rows))
    return rows.drop(columns="n").assign(level=20 * (1 + pd.factorize(rows["tank"])[0]) + noise.round(2))


@pytest.mark.parametrize(
    "frame",
    [
        readings(["a", "b", "c"]),
        readings(["a", "b"], times=6),
        readings([1, 2, 3], times=3),
        readings(["a", "b", "c"], times=4).sample(frac=0.5, random_state=0),
        readings(["a", "b"]).query("tank == 'a' or at.dt.hour < 6"),
        readings(["a", "b", "c"]).assign(
            status=np.random.default_rng(0).choice(["ok", "ok", "late", "hot"], 432)
        ),
    ],
    ids=["twice", "six times", "numbered", "ragged", "partly overlapping", "with a status"],
)
def test_a_key_is_named_though_stamps_repeat_within_each_series(frame):
    text = frame.to_csv(index=False)
    advice = advised(refusal(text, value="level").split(";")[0])
    assert advice == {"id": ["tank"]}
    result = read(text, value="level", repeats="mean", **advice).frame
    expected = frame.drop_duplicates(["tank", "at", "level"]).groupby(["tank", "at"])["level"].mean()
    np.testing.assert_allclose(result["y"], expected)


def test_series_that_share_no_stamp_are_noticed():
    frame = readings(["a", "b"])
    frame.loc[frame["tank"] == "b", "at"] += pd.Timedelta(minutes=20)
    text = frame.to_csv(index=False)
    table = read(text, **advised(read(text).warnings[0]))
    assert table.frame.groupby("tank")["y"].mean().round().tolist() == [20, 40]


def traffic(most):
    """A row for each kind of weather in each hour, from one to `most`."""
    rng = np.random.default_rng(7)
    hours = pd.date_range("2021-03-01", periods=400, freq="h")
    volume = pd.Series(rng.integers(100, 6000, 400), index=hours)
    kinds = ["rain", "mist", "snow", "wind"]
    rows = [
        (kind, at, volume[at]) for at in hours for kind in rng.permutation(kinds)[: rng.integers(1, most + 1)]
    ]
    return pd.DataFrame(rows, columns=["weather", "at", "volume"]), volume


@pytest.mark.parametrize("most", [2, 4])
def test_rows_that_differ_only_in_unused_columns_are_copies(most):
    frame, volume = traffic(most)
    table = read(frame.to_csv(index=False))
    assert table.frame["ds"].tolist() == volume.index.tolist()
    assert table.frame["y"].tolist() == volume.tolist()
    assert said(table.warnings, "differ in 'weather'")


def test_a_few_slips_among_copies_do_not_make_a_key():
    frame, _ = traffic(3)
    frame.loc[frame.index[frame["at"].duplicated()][:8], "volume"] += 1
    table = read(frame.to_csv(index=False))
    assert len(table.frame) == 400 and said(table.warnings, "Averaged the rows at")


def test_series_that_are_mostly_zero_are_not_copies():
    frame = readings(["a", "b", "c"], times=1)
    frame["level"] = frame["level"].where(frame.index % 50 == 0, 0)
    assert "--id tank;" in refusal(frame.to_csv(index=False))


SOLD = [987, 1234, 850, 640, 1045, 990, 720, 2310]


def sold(header, small, large):
    lines = (
        (large if n > 999 else small).format(day=f"{day:%F}", n=f"{n:,}")
        for day, n in zip(DAYS, SOLD, strict=False)
    )
    return "\n".join([header, *lines])


@pytest.mark.parametrize("options", [{}, {"value": "sold"}])
@pytest.mark.parametrize(
    ("header", "small", "large"),
    [
        ("date,sold,note", "{day},{n},", "{day},{n},"),
        ("date,sold,promo", "{day},{n}", "{day},{n}"),
        ("date,sold,promo", "{day},{n},", "{day},{n}"),
        ("date,sold,promo", "{day},{n},rain", "{day},{n},"),
        ("date,sold,staff,promo", "{day},{n},4,", "{day},{n},4,"),
    ],
)
def test_a_number_that_its_comma_split_is_refused(header, small, large, options):
    assert "row 3, '1' in 'sold' and '234' in" in refusal(sold(header, small, large), **options)
    mended = sold(header, small, small.replace("{n}", '"{n}"'))
    assert read(mended, value="sold").frame["y"].tolist() == SOLD


def test_numbers_that_all_spill_are_noticed():
    rows = "".join(f"{day:%F},{1200 + 7 * i:,}\n" for i, day in enumerate(DAYS))
    assert "its comma has split" in refusal("date,sold,note\n" + rows)
    assert said(read("date,sold,other\n" + rows, value="sold").warnings, "its comma has split")


def test_a_number_may_spill_into_a_column_of_numbers():
    text = sold("date,sold,staff", "{day},{n},4", "{day},{n}")
    assert said(read(text, value="sold").warnings, "its comma has split")


def test_two_fields_can_be_vouched_for():
    text = sold("date,sold,status", "{day},{n},", "{day},{n}")
    table = read(text, value="sold", **advised(refusal(text, value="sold")))
    assert table.frame["y"].tolist() == [987, 1, 850, 640, 1, 990, 720, 2]


def test_small_numbers_beside_larger_ones_are_not_suspected():
    rng = np.random.default_rng(2)
    text = table_text(date=DAYS, orders=rng.integers(1, 90, 75), visits=rng.integers(90, 1200, 75))
    assert not read(text, value="orders").warnings
