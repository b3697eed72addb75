"""Real files, unmodified, through `strd run`'s code."""

import pandas as pd
import pytest
import yaml

from str_pipeline.launch import run_pipeline
from str_pipeline.outputs import read_output
from tests.shared_data import shared_path

pytestmark = pytest.mark.slow


def run(tmp_path, file, source, **sections):
    source = {"path": str(shared_path(f"data/{file}")), **source}
    (tmp_path / "p.yaml").write_text(
        yaml.safe_dump({"name": "real", "source": source, "output": "out", **sections})
    )
    status = run_pipeline(tmp_path / "p.yaml", home=tmp_path / "home").status
    return status, read_output(tmp_path / "p.yaml", "components")


@pytest.mark.parametrize(
    ("file", "time", "value", "keys"),
    [
        ("tourism.csv", "Quarter", "Trips", ["Region", "State", "Purpose"]),
        ("ansett.csv", "Week", "Passengers", ["Airports", "Class"]),
    ],
)
@pytest.mark.exhaustive
def test_a_fleet_runs_whole(tmp_path, file, time, value, keys):
    status, components = run(
        tmp_path, file, {"time": time, "value": value, "id": keys}, forecast={"horizon": 4}
    )
    expected = pd.read_csv(shared_path(f"data/{file}")).groupby(keys)[value].sum()
    assert list(status["status"]) == ["ok"] * len(expected)
    pd.testing.assert_series_equal(
        components.groupby(keys)["y"].sum(), expected, check_names=False, check_dtype=False
    )
    assert len(read_output(tmp_path / "p.yaml", "forecasts")) == 4 * len(expected)


@pytest.mark.exhaustive
def test_electricity_with_temperature_and_working_days(tmp_path):
    model = yaml.safe_load("""
        terms:
          - {kind: trend}
          - {kind: seasonal, cycle: week}
          - {kind: seasonal, cycle: {kind: working_days, working: working_day}}
          - {kind: flexible_covariate, column: temperature}
          - {kind: flexible_covariate, column: temperature, power: 2}
    """)
    _, components = run(tmp_path, "electricity.csv", {"time": "ds", "value": "demand"}, model=model)
    assert len(components) == 5_520
    assert {"seasonal_week", "effect_temperature", "effect_temperature_squared"} < set(components)
    assert components["remainder"].std() < 0.35 * components["y"].std()
    assert "2000-02-03" in set(components.nlargest(10, "remainder")["ds"].dt.strftime("%Y-%m-%d"))
