"""`strd bench real`, and the study file that gives the same figures."""

import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from dagster import AssetKey

from str_core import InputError
from str_pipeline.bench.definitions import BenchSettings, defs
from str_pipeline.bench.real.corpus import ADJUSTMENTS, FORECASTS, Corpus
from str_pipeline.bench.study.spec import parse_study
from str_pipeline.bench.study.statistics import summarise
from tests.manual import ROOT
from tests.pipeline.bench.studies import MONTHS, needs_x13, sales, score
from tests.shared_data import shared_path

KEYS = ["group", "unique_id"]
ADJUSTMENT_SCORES = ["revision", "rewrite", "roughness", "remainder", "still_seasonal"]


def study_of(folder, **settings):
    return BenchSettings(real=str(folder), **settings).real_series({})


def write_corpus(folder):
    rows = [
        {"group": "monthly", "unique_id": f"0{seed}", "ds": MONTHS, "y": sales(seed).array}
        for seed in range(4)
    ]
    table = pd.concat(map(pd.DataFrame, rows))
    table.assign(horizon=12).sample(frac=1, random_state=0).to_parquet(folder / FORECASTS.series_file)
    names = table[KEYS].drop_duplicates()
    peers = [
        names.assign(method=method, error=error, interval_score=score, coverage=0.9, below_zero=0)
        for method, error, score in (("sharp", 0.5, 8), ("safe", 2, 4))
    ]
    pd.concat(peers).to_csv(folder / FORECASTS.peers_file, index=False)
    table[:120].assign(group="retail").to_parquet(folder / ADJUSTMENTS.series_file)
    recorded = names[:1].assign(group="retail", method="x13", **dict.fromkeys(ADJUSTMENT_SCORES, 1))
    recorded.to_csv(folder / ADJUSTMENTS.peers_file, index=False)
    return folder


@pytest.fixture
def without_x13(monkeypatch, tmp_path):
    monkeypatch.delenv("X13PATH", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_study_file_agrees_with_the_scorer_of_the_recorded_peers(tmp_path, monkeypatch):
    folder = shared_path("real")
    monkeypatch.setenv("STR_SHARED", str(folder.parent))
    scorer = runpy.run_path(str(folder / "score.py"))
    plain = yaml.safe_load((ROOT / "studies/real.yaml").read_text()) | {"output": tmp_path}
    for part, name in ((FORECASTS, "forecast"), (ADJUSTMENTS, "adjustment")):
        rows = Corpus(folder).series(part)
        names = rows.groupby("group")["unique_id"].first()[: 5 if part == FORECASTS else 1].tolist()
        rows[rows["unique_id"].isin(names)].to_parquet(tmp_path / part.series_file)
        theirs = scorer[f"{name}s"](scorer[f"default_{name}"], tmp_path).set_index(KEYS)
        plain[part.section]["data"][0]["series"] = names
        study = parse_study({key: plain[key] for key in ("output", part.section)})
        table = score(study).table
        ours = table.query("method == 'str'").set_index(KEYS).loc[theirs.index, theirs.columns]
        np.testing.assert_allclose(ours, theirs.astype(float), 1e-5)
    ratios = summarise(study.adjustment, table).query("method == 'str'").set_index("score")["ratio"].dropna()
    expected = scorer["against_x13"](theirs.reset_index(), table)
    np.testing.assert_allclose(ratios, expected[ratios.index], 1e-5)


@needs_x13
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_installed_x13_has_the_recorded_scores(tmp_path):
    study = study_of(shared_path("real"), groups=["us_employment"], per_group=1, output=str(tmp_path))
    found = score(study).table.set_index("method")[ADJUSTMENT_SCORES]
    np.testing.assert_allclose(found.loc["x13_installed"], found.loc["x13"], atol=1e-3)


@pytest.mark.slow
def test_the_command_reports_resumes_and_lists_failures(bench, tmp_path, without_x13):
    write_corpus(tmp_path)
    result = bench("real", tmp_path, "--per-group", 2, "--compute", "serial", "-o", "out")
    assert result.exit_code == 0, result.output
    ours = pd.read_parquet("out/real_forecasts.parquet").query("method == 'str'")
    assert ours["unique_id"].nunique() == 2
    assert f"{ours['error'].mean() / 0.5:.3f} (sharp)" in result.output
    assert f"{ours['interval_score'].mean() / 4:.3f} (safe)" in result.output
    assert "Each mean ÷ that of “x13 (recorded)”" in result.output
    assert "X-13 is not run" in result.output
    assert "data:image/png" in (tmp_path / "out/real.html").read_text()

    table = pd.read_parquet(FORECASTS.series_file)
    broken = next(name for name in table["unique_id"] if name not in set(ours["unique_id"]))
    table.loc[table["unique_id"] == broken, "y"] = np.nan
    table.to_parquet(FORECASTS.series_file)
    (tmp_path / "mine.py").write_text("def last(history, horizon): return [history.iloc[-1]] * horizon")
    options = ["--group", "monthly", "--method", "mine.py:last", "--compute", "serial", "-o", "out"]
    result = bench("real", tmp_path, *options)
    assert result.exit_code == 4
    assert "8 fits: 2 kept from earlier runs, 2 failed" in result.stderr
    means = pd.read_parquet("out/forecasting_summary.parquet").query("score == 'error'").set_index("method")
    assert means["pairs"].to_dict() == {"str": 3, "mine.py:last": 3, "sharp": 3, "safe": 3}


def test_the_scores_of_release_0_2_are_reported_again(tmp_path, without_x13):
    """That release scored the folder of `write_corpus`."""
    out = shutil.copytree(ROOT / "tests/pipeline/stored/bench-0.2", tmp_path / "out")
    settings = {"real": str(write_corpus(tmp_path)), "output": str(out)}
    config, keys = (
        {"resources": {"bench_settings": {"config": settings}}},
        [AssetKey(["bench", "real_report"])],
    )
    assert defs.resolve_job_def("bench_real").execute_in_process(config, asset_selection=keys).success
    error = pd.read_parquet(out / "real_forecasts.parquet").query("method == 'str'")["error"].mean()
    assert f"{error / 0.5:.3f} (sharp)" in (out / "real.md").read_text()


def _without_a_row(folder):
    path = folder / FORECASTS.peers_file
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (shutil.rmtree, "has no forecast_series.parquet"),
        (lambda folder: (folder / FORECASTS.series_file).write_text("x"), "columns group, unique_id, ds"),
        (lambda folder: (folder / ADJUSTMENTS.peers_file).write_text("group\na"), "no column 'method'"),
        (_without_a_row, "one row for 'safe' on '03', but has 0"),
    ],
)
def test_an_unusable_folder_is_refused(tmp_path, spoil, message):
    spoil(write_corpus(tmp_path))
    with pytest.raises(InputError, match=message):
        study_of(tmp_path)


def test_a_folder_may_have_one_half_and_no_recorded_scores(tmp_path, without_x13):
    (write_corpus(tmp_path) / FORECASTS.series_file).unlink()
    (tmp_path / ADJUSTMENTS.peers_file).unlink()
    (task,) = study_of(tmp_path, methods=["stl", "x13"]).tasks.values()
    assert [method.key for method in task.methods] == ["str", "stl", "x13_installed"]
    with pytest.raises(InputError, match="Did you mean 'retail'"):
        study_of(tmp_path, groups=["retial"])
