"""Every series of the shared `data/` folder, read with pandas alone."""

import pandas as pd

from tests.shared_data import shared_path


def _read(name):
    return pd.read_csv(shared_path(f"data/{name}.csv"))


def _dated(name, time, value, **parsing):
    table = _read(name)
    return {name: table[value].set_axis(pd.DatetimeIndex(pd.to_datetime(table[time].astype(str), **parsing)))}


def _quarters(column):
    return pd.PeriodIndex(column.str.replace(" ", ""), freq="Q")


def _seatbelts():
    table = _read("Seatbelts").drop(columns=["rownames", "law"])
    return dict(table.set_axis(pd.period_range("1969-01", periods=len(table), freq="M")).items())


def _production():
    table = _read("aus_production")
    return dict(table.set_axis(_quarters(table["Quarter"])).drop(columns=["rownames", "Quarter"]).items())


def _tourism():
    table = _read("tourism")
    groups = table.set_axis(_quarters(table["Quarter"])).groupby(["Region", "Purpose"])["Trips"]
    return {"/".join(key): series for key, series in groups}


def _ansett():
    table = _read("ansett")
    weeks = pd.DatetimeIndex(pd.to_datetime(table["Week"] + " 1", format="%G W%V %u"))
    return {
        "/".join(key): series
        for key, series in table.set_axis(weeks).groupby(["Airports", "Class"])["Passengers"]
    }


def _gasoline():
    values = _read("gasoline")["value"]
    return {"gasoline": values.set_axis(pd.date_range("1991-02-08", periods=len(values), freq="7D"))}


def _victoria():
    return {
        name: s.tz_convert("Australia/Melbourne") for name, s in _dated("vic_elec", "Time", "Demand").items()
    }


FILES = {
    "electricity": lambda: _dated("electricity", "ds", "demand"),
    "grocery": lambda: _dated("grocery", "month", "turnover"),
    "Nile": lambda: {"Nile": _read("Nile").set_index("time")["value"]},
    "Seatbelts": _seatbelts,
    "aus_production": _production,
    "tourism": _tourism,
    "example_retail_sales": lambda: _dated("example_retail_sales", "ds", "y"),
    "gasoline": _gasoline,
    "co2": lambda: _dated("co2", "date", "co2", format="%Y%m%d"),
    "ansett": _ansett,
    "bike_day": lambda: _dated("bike_day", "dteday", "cnt"),
    "example_pedestrians_covid": lambda: _dated("example_pedestrians_covid", "ds", "y"),
    "AEP_hourly": lambda: _dated("AEP_hourly", "Datetime", "AEP_MW"),
    "vic_elec": _victoria,
    "bank_calls": lambda: _dated("bank_calls", "DateTime", "Calls"),
}
"""For each file, a function that gives its series by name."""
