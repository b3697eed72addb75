"""The benchmark on real series: its scores, its comparison with recorded peers, and the command."""

import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

from str_core import InputError, decompose
from str_pipeline.bench import x13
from str_pipeline.bench.real import scores
from str_pipeline.bench.real.comparison import against_best_peer, against_x13
from str_pipeline.bench.real.corpus import ADJUSTMENTS, FORECASTS, KEYS, Corpus
from str_pipeline.bench.real.scoring import score_corpus
from str_pipeline.fleet.compute import Serial
from str_pipeline.storage.folder import LocalFolder
from tests.shared_data import shared_path

needs_x13 = pytest.mark.skipif(x13.find_program() is None, reason=x13.NOT_INSTALLED)
MONTHS = pd.date_range("2001-01-01", periods=120, freq="MS")
TREND = pd.Series(100 * np.exp(0.004 * np.arange(120)), MONTHS)
SEASON = pd.Series(np.exp(0.1 * np.sin(np.pi * np.arange(120) / 6)), MONTHS)


def sales(seed):
    return TREND * SEASON * np.exp(np.random.default_rng(seed).normal(0, 0.01, 120))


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
    recorded = names[:1].assign(group="retail", method="x13", **dict.fromkeys(ADJUSTMENTS.scores, 1))
    recorded.to_csv(folder / ADJUSTMENTS.peers_file, index=False)
    return folder


@pytest.fixture
def without_x13(monkeypatch, tmp_path):
    monkeypatch.delenv("X13PATH", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))


def test_a_history_that_ends_in_a_gap_is_scored_on_all_its_held_out_rows():
    y = sales(0)
    y.iloc[[-8, -7, -2]] = np.nan
    errors = decompose(y[:-8]).forecast(8)["forecast"] - y[-6:]
    found = scores.forecast_scores(y, 6, "monthly")
    assert found["error"] == pytest.approx(errors.abs().mean() / y[:-6].diff(12).abs().mean())
    found = scores.forecast_scores(y, 6, "counts")
    assert found["error"] == pytest.approx(np.sqrt((errors**2).mean()) / y[:-6].diff().abs().mean())


def test_adjustment_scores_measure_planted_faults():
    def restless(y):
        """Its latest adjusted value is 2% too high, and each month lifts its whole trend by 0.1%."""
        adjusted = TREND[y.index].copy()
        adjusted.iloc[-1] *= np.exp(0.02)
        return TREND[y.index] * np.exp(0.001 * len(y)), adjusted

    found = scores.adjustment_scores(sales(0), restless)
    jump = np.r_[np.zeros(119), 2]
    expected = {"revision": 2, "rewrite": 0.3, "roughness": jump[1:].std(), "remainder": jump.std()}
    assert found == pytest.approx(expected | {"still_seasonal": 0})
    assert scores.adjustment_scores(sales(0), lambda y: (y, y))["still_seasonal"] == 1
    with pytest.raises(ValueError, match="106 successive months"):
        scores.adjustment_scores(sales(0).drop(MONTHS[50]), restless)


def test_qs_is_the_ljung_box_sum_at_the_seasonal_lags():
    growth = np.diff(np.log(sales(0).to_numpy()))
    terms = acorr_ljungbox(growth, 24)["lb_stat"].diff()
    assert scores.qs_statistic(growth) == pytest.approx(terms[12] + terms[24])
    assert scores.qs_statistic(np.sin(np.pi * np.arange(120) / 12)) == 0


@pytest.mark.slow
def test_scores_and_ratios_agree_with_the_scorer_of_the_recorded_peers(tmp_path, without_x13):
    folder = shared_path("real")
    scorer = runpy.run_path(str(folder / "score.py"))
    corpus = Corpus(folder, ["monthly", "quarterly", "daily", "hourly", "counts", "aus_retail"], per_group=1)
    for part, score, method in (
        (FORECASTS, "forecasts", "forecast"),
        (ADJUSTMENTS, "adjustments", "adjustment"),
    ):
        corpus.series(part).to_parquet(tmp_path / part.series_file)
        theirs = scorer[score](scorer[f"default_{method}"], tmp_path)
        table = score_corpus(corpus, part, Serial(), LocalFolder(tmp_path), lambda *_: None).table
        columns = list(part.scores)
        np.testing.assert_allclose(
            table.query("method == 'str'")[columns], theirs[columns].astype(float), 1e-5
        )
        if part == FORECASTS:
            expected = scorer["against_best_peer"](theirs, corpus.peers(part))
            found = against_best_peer(table).query("method == 'str'").set_index("group")
            np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, 1e-5)
        else:
            expected = scorer["against_x13"](theirs, corpus.peers(part))
            np.testing.assert_allclose(against_x13(table).loc["str", expected.index], expected, 1e-5)


@needs_x13
@pytest.mark.slow
def test_x13_finds_a_planted_trend_and_season():
    y = sales(0).set_axis(MONTHS + pd.offsets.MonthEnd())
    trend, adjusted = x13.x13_adjustment(y)
    assert trend.index.equals(y.index)
    np.testing.assert_allclose(trend, TREND, rtol=0.02)
    np.testing.assert_allclose(y / adjusted, SEASON, rtol=0.02)


@needs_x13
@pytest.mark.slow
def test_the_installed_x13_has_the_recorded_scores(tmp_path):
    corpus = Corpus(shared_path("real"), ["us_employment"], per_group=1)
    table = score_corpus(corpus, ADJUSTMENTS, Serial(), LocalFolder(tmp_path), lambda *_: None).table
    found = table.set_index("method")[list(ADJUSTMENTS.scores)]
    np.testing.assert_allclose(found.loc["x13_installed"], found.loc["x13"], atol=1e-3)


@pytest.mark.slow
def test_the_command_reports_resumes_and_lists_failures(bench, tmp_path, without_x13):
    write_corpus(tmp_path)
    result = bench("real", tmp_path, "--per-group", 2, "--compute", "serial", "-o", "out")
    assert result.exit_code == 0, result.output
    ours = pd.read_parquet("out/real_forecasts.parquet").query("method == 'str'")
    assert len(ours) == 2
    assert f"{ours['error'].mean() / 0.5:.3f} (sharp)" in result.output
    assert f"{ours['interval_score'].mean() / 4:.3f} (safe)" in result.output
    assert "Seasonal adjustment" in result.output
    assert "X-13 is not run" in result.output
    assert "data:image/png" in (tmp_path / "out/real.html").read_text()

    table = pd.read_parquet(FORECASTS.series_file)
    broken = next(name for name in table["unique_id"] if name not in set(ours["unique_id"]))
    table.loc[table["unique_id"] == broken, "y"] = np.nan
    table.to_parquet(FORECASTS.series_file)
    result = bench("real", tmp_path, "--group", "monthly", "--compute", "serial", "-o", "out")
    assert result.exit_code == 4
    assert "no observed value" in result.output
    again = pd.read_parquet("out/real_forecasts.parquet")
    assert len(again.merge(ours, on=["unique_id", "cpu_seconds"])) == 2
    assert against_best_peer(again)["series"].tolist() == [3, 3, 3]


def _without_a_row(folder):
    path = folder / FORECASTS.peers_file
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (shutil.rmtree, "has no series"),
        (lambda folder: (folder / FORECASTS.peers_file).unlink(), "Cannot read .*forecast_peers.csv"),
        (lambda folder: (folder / FORECASTS.series_file).write_text("x"), "columns group, unique_id, ds"),
        (lambda folder: (folder / ADJUSTMENTS.peers_file).write_text("group\na"), "no column 'unique_id'"),
        (_without_a_row, "no row for 'safe' on '03'"),
    ],
)
def test_an_unusable_folder_is_refused(tmp_path, spoil, message):
    spoil(write_corpus(tmp_path))
    with pytest.raises(InputError, match=message):
        Corpus(tmp_path).check()


def test_a_folder_may_have_one_half_and_groups_must_exist(tmp_path):
    (write_corpus(tmp_path) / FORECASTS.series_file).unlink()
    Corpus(tmp_path, per_group=1).check()
    with pytest.raises(InputError, match="Did you mean 'retail'"):
        Corpus(tmp_path, ["retial"]).check()
