import pandas as pd
import pytest
from click.testing import CliRunner

from str_pipeline.cli import main
from tests.core.monitoring.series import hourly, raised

ROW_COUNTING_SCORER = """
import pandas as pd

def live(detector, folder):
    y = pd.read_parquet(folder / "series.parquet")["y"]
    labelled = set(pd.read_csv(folder / "windows.csv", parse_dates=["start"])["start"])
    flagged = set(y.index[168:][detector(y[:168], y[168:])])
    caught = len(flagged & labelled)
    f1 = 2 * caught / (len(flagged) + len(labelled))
    counts = {"windows": len(labelled), "caught": caught, "false_events": len(flagged) - caught, "f1": f1}
    return pd.DataFrame(counts, index=["web"])

def simple_rule(history, later):
    return later > 1000
"""


@pytest.mark.slow
def test_the_command_uses_the_scorer_of_the_folder(tmp_path):
    series = raised(hourly(days=11), 200, 201, 40)
    series.to_frame("y").to_parquet(tmp_path / "series.parquet")
    pd.DataFrame({"start": series.index[[200, 230]]}).to_csv(tmp_path / "windows.csv")
    refused = CliRunner().invoke(main, ["bench", "incidents", str(tmp_path)])
    assert refused.exit_code == 3
    assert "has no score.py" in refused.stderr

    (tmp_path / "score.py").write_text(ROW_COUNTING_SCORER)
    result = CliRunner().invoke(main, ["bench", "incidents", str(tmp_path)])
    assert result.stdout.splitlines()[1].split()[:6] == ["web", "2", "1", "0", "0.67", "0.00"]
