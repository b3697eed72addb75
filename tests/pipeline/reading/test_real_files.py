"""Published files, unmodified, with only the options that their ambiguities need."""

import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.reading import ReadOptions, read_table
from tests.shared_data import shared_path

# The options, the value columns, the first stamp and the number of series.
FILES = {
    "AEP_hourly": ({}, "AEP_MW", "2004-10-01 01:00", 1),
    "Nile": ({}, "value", "1871-01-01", 1),
    "Seatbelts": ({"value": "drivers", "start": "1969-01", "freq": "month"}, "drivers", "1969-01-01", 1),
    "ansett": ({"id": ["Airports", "Class"]}, "Passengers", "1987-06-22", 30),
    "aus_production": ({"wide": True}, "Beer Tobacco Bricks Cement Electricity Gas", "1956-01-01", 6),
    "bank_calls": ({}, "Calls", "2003-03-03 07:00Z", 1),
    "bike_day": ({"value": "cnt"}, "cnt", "2011-01-01", 1),
    "co2": ({}, "co2", "1958-03-29", 1),
    "electricity": ({"value": "demand"}, "demand", "2000-01-11", 1),
    "example_pedestrians_covid": ({}, "y", "2017-06-02", 1),
    "example_retail_sales": ({}, "y", "1992-01-01", 1),
    "gasoline": ({}, "value", "1991-02-06", 1),
    "grocery": ({}, "turnover", "2000-01-01", 1),
    "tourism": ({"id": ["Region", "Purpose"]}, "Trips", "1998-01-01", 304),
    "vic_elec": ({"value": "Demand"}, "Demand", "2011-12-31 13:00Z", 1),
}


@pytest.mark.parametrize("name", FILES)
def test_every_value_is_read(name):
    options, columns, first, count = FILES[name]
    path = shared_path(f"data/{name}.csv")
    table = read_table(path, ReadOptions(**options))
    plain = pd.read_csv(path)[columns.split()]
    assert not table.failures and not table.warnings
    assert (len(table.frame), table.frame["unique_id"].nunique()) == (plain.size, count)
    assert table.frame["y"].sum() == pytest.approx(plain.sum().sum(), rel=1e-12)
    assert table.frame["ds"].min() == pd.Timestamp(first)
    if options:
        with pytest.raises(InputError, match="|".join(f"--{option}" for option in options)):
            read_table(path, ReadOptions())
