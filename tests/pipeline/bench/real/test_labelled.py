import json

import pandas as pd
import pytest

from str_pipeline.bench.real import labelled
from str_pipeline.fleet.compute import Serial
from tests.core.monitoring.series import hourly, raised

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def one_worker(monkeypatch):
    monkeypatch.setattr(labelled, "open_compute", Serial)


def test_incidents_are_counted_by_group(bench, tmp_path):
    series = raised(hourly(days=11), 200, 201, 40)
    rows = {"group": "web", "unique_id": "a", "ds": series.index, "y": series.array}
    pd.DataFrame(rows).to_parquet(tmp_path / "series.parquet")
    refused = bench("incidents", tmp_path)
    assert (refused.exit_code, "windows.csv" in refused.stderr) == (3, True)
    times = series.index[[200, 230]]
    pd.DataFrame({"unique_id": "a", "start": times, "end": times}).to_csv("windows.csv", index=False)
    printed = bench("incidents", tmp_path).stdout.splitlines()[1].split()
    assert printed[:6] + printed[7:] == ["web", "2", "1", "0", "0.67", "0.67", "0.67"]


@pytest.mark.parametrize(("options", "caught"), [([], "2"), (["--replay"], "1")])
def test_a_replay_misses_the_incidents_of_the_first_week(bench, tmp_path, options, caught):
    series = raised(raised(hourly(days=11), 50, 51, 20), 200, 201, 20)
    series.rename("value").rename_axis("timestamp").to_csv("load.csv")
    assert "needs windows.json" in bench("nab", tmp_path).stderr
    windows = {"load.csv": [[str(series.index[row])] * 2 for row in (50, 200, 230)]}
    (tmp_path / "windows.json").write_text(json.dumps(windows))
    assert bench("nab", tmp_path, *options).stdout.splitlines()[-1].split()[:4] == ["all", "3", caught, "0"]
