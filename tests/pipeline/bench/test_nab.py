import json

import numpy as np
import pytest
from click.testing import CliRunner

from str_pipeline.bench.nab import replayed_flags
from str_pipeline.cli import main
from tests.core.monitoring.series import hourly, raised

ROW_COUNTING_SCORER = """
import json
from types import SimpleNamespace

def load_windows(path):
    return json.loads(path.read_text())

def evaluate(tables, windows, threshold):
    flagged = {(name, str(at)) for name, t in tables.items() for at in t.timestamp[t.score >= threshold]}
    labelled = {(name, at) for name in tables for at in windows[name]}
    caught = len(flagged & labelled)
    return SimpleNamespace(
        windows=len(labelled), caught=caught, false_events=len(flagged) - caught,
        precision=caught / len(flagged), recall=caught / len(labelled),
        f1=2 * caught / (len(flagged) + len(labelled)),
    )
"""


@pytest.mark.slow
def test_the_replay_sees_only_the_past():
    series = raised(raised(hourly(days=11), 50, 51, 20), 200, 201, 20)
    flags = replayed_flags(series)
    assert np.flatnonzero(flags).tolist() == [200]
    assert replayed_flags(raised(series, 216, None, 500))[:216].equals(flags[:216])


def test_the_command_uses_the_scorer_of_the_folder(tmp_path):
    series = raised(hourly(days=14), 100, 101, 20)
    series.rename("value").rename_axis("timestamp").to_csv(tmp_path / "load.csv")
    (tmp_path / "windows.json").write_text(
        json.dumps({"load.csv": [str(series.index[k]) for k in (100, 200)]})
    )
    refused = CliRunner().invoke(main, ["bench", "nab", str(tmp_path)])
    assert refused.exit_code == 3
    assert "has no score.py" in refused.stderr

    (tmp_path / "score.py").write_text(ROW_COUNTING_SCORER)
    result = CliRunner().invoke(main, ["bench", "nab", str(tmp_path)])
    assert result.stdout.splitlines()[-1].split() == ["all", "2", "1", "0", "1.00", "0.50", "0.67"]
