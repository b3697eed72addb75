import io

import pandas as pd
import pytest
from click.testing import CliRunner

from str_pipeline.cli import main
from tests.core.monitoring.series import monthly, raised


@pytest.fixture
def file(tmp_path):
    raised(raised(monthly(months=80), 10, 11, 40), 70, 71, 40).rename_axis("month").to_csv(
        tmp_path / "sales.csv"
    )
    return str(tmp_path / "sales.csv")


@pytest.mark.slow
def test_a_replay_lists_what_would_have_paged(file):
    result = CliRunner().invoke(main, ["anomalies", file, "--live", "--min-size", "10%"])
    events = pd.read_csv(io.StringIO(result.stdout))
    assert events[["start", "kind", "state"]].to_numpy().tolist() == [["2015-11-01", "spike", "resolved"]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--warm-up", "30"], "Add --live"),
        (["--live", "--summary"], "one fit"),
        (["--min-size", "ten"], "10%"),
        (["--false-alarms-per-year", "2", "--false-alarms-per-1000-rows", "2"], "-1000-rows, not both"),
    ],
)
def test_flags_that_cannot_work_are_refused(file, flags, message):
    result = CliRunner().invoke(main, ["anomalies", file, *flags])
    assert result.exit_code == 2
    assert message in result.stderr
