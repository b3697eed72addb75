"""`strd bench`, the ready-made simulation."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter

import dagster as dg
import pandas as pd
import pytest

from str_pipeline.bench.definitions import BenchSettings, defs
from str_pipeline.bench.study.decomposition import Scenario
from str_pipeline.bench.study.spec import load_study
from str_pipeline.definitions.home import open_instance
from tests.manual import ROOT
from tests.pipeline.bench.studies import score

STORED = ROOT / "tests/pipeline/stored/bench-0.2"


def counts(task):
    cells = [(each.key, gamma, count) for each, gamma in task.cells() for count in range(task.replicates)]
    keys = [dict(zip(task.keys, cell, strict=True)) for cell in cells]
    return Counter(method.key for key in keys for method in task.methods if method.runs_on(key))


def planned(**settings):
    return counts(BenchSettings(**settings).simulation({}).decomposition)


def test_profiles_set_the_replicates():
    full, quick = planned(profile="full"), planned()
    assert (full["str"], full["stl-robust"], full["tbats"]) == (11 * 100, 100, 11 * 20)
    assert (quick["str"], quick["stl-robust"], quick["tbats"]) == (11 * 8, 8, 2)
    assert planned(replicates=2, slow_replicates=5)["tbats"] == 11 * 2
    assert planned(replicates=1, methods=["stl-robust"]) == {"stl-robust": 11}


def test_the_repositorys_simulations_load():
    paper, others = (load_study(ROOT / "studies" / name) for name in ("simulation.yaml", "departures.yaml"))
    assert counts(paper.decomposition) == {"str": 600, "stl": 600, "str-paper": 120, "tbats": 30}
    assert counts(others.decomposition)["str"] == 8 * 20


@pytest.mark.slow
def test_the_results_of_release_0_2_open_and_its_checkpoints_are_left_alone(bench, tmp_path):
    """They are of `strd bench --method str --method stl --scenario stochastic --gamma 0.4 --replicates 3`."""
    out = shutil.copytree(STORED, tmp_path / "strd-bench")
    settings = {"methods": ["str", "stl"], "scenarios": ["stochastic"], "gammas": [0.4], "replicates": 3}
    config = {"resources": {"bench_settings": {"config": settings}}}
    keys = [dg.AssetKey(["bench", name]) for name in ("statistics", "report")]
    assert defs.resolve_job_def("bench_study").execute_in_process(config, asset_selection=keys).success
    for name in ("accuracy", "coverage", "times"):
        then, now = (pd.read_parquet(folder / f"{name}.parquet") for folder in (STORED, out))
        pd.testing.assert_frame_equal(now[list(then)], then, check_dtype=False)

    again = score(BenchSettings(**settings | {"methods": ["stl"]}).simulation({}))
    then = pd.read_parquet(STORED / "fits.parquet").query("method == 'stl'")
    assert again.table["mse_trend"].tolist() == pytest.approx(then["mse_trend"].tolist())
    assert all(
        file.read_bytes() == (out / "checkpoints" / file.name).read_bytes()
        for file in STORED.glob("*/*.json")
    )


@pytest.mark.slow
def test_the_command_materialises_tables_and_a_report(bench, own, tmp_path):
    methods = ["--method", "str", "--method", own("fussy")]
    result = bench(
        *methods, "--scenario", "stochastic", "--gamma", 0.2, "--replicates", 6, "--compute", "serial"
    )
    assert result.exit_code == 0, result.output
    out = tmp_path / "strd-bench"
    failing = sum(Scenario(use="stochastic").draw(0, 0.2, each).iloc[0].sum() > 0 for each in range(6))
    assert 0 < failing < 6
    assert f"6 ({failing} failed)" in result.stdout
    accuracy = pd.read_parquet(out / "accuracy.parquet").query("component == 'yearly'")
    assert accuracy["failures"].tolist() == [0, failing]
    assert accuracy["rmse"].tolist() == pytest.approx([0.04, float("nan")], abs=0.03, nan_ok=True)
    assert pd.read_parquet(out / "fits.parquet")["error"].count() == failing
    assert pd.read_parquet(out / "coverage.parquet")["coverage"].between(0.75, 1).tolist() == [True] * 3
    assert pd.read_parquet(out / "times.parquet")["fits"].tolist() == [6, 6]
    page = (out / "study.html").read_text()
    assert page.count("data:image/png") == len(list(out.glob("plots/*.png"))) == 1
    assert "<script>" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert r"\<script>alert(1)\</script> \| no" in result.stdout
    with open_instance() as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey(["bench", "fits"]))
    assert event.asset_materialization.metadata["failed"].value == failing


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_interrupted_study_resumes(bench, own, tmp_path):
    arguments = [
        "--method",
        own("stalls"),
        "--scenario",
        own("level"),
        "--replicates",
        "6",
        "--compute",
        "serial",
    ]
    command = [sys.executable, "-m", "str_pipeline", "bench", *arguments]
    # A test runner in the background ignores SIGINT, and its children would inherit that.
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **restore) as process:
        try:
            deadline = time.monotonic() + 120
            while own.calls < 4 and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.1)
            assert "Another run is writing" in bench(*arguments).stderr
            os.kill(process.pid, signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    result = bench(*arguments)
    assert "6 fits: 3 kept from earlier runs, 0 failed" in result.stderr
    assert len(pd.read_parquet(tmp_path / "strd-bench/fits.parquet")) == 6


@pytest.mark.slow
def test_a_study_in_which_everything_fails_still_reports(bench, own):
    result = bench(
        "--method", own("level"), "--scenario", own("level"), "--replicates", 2, "--compute", "serial"
    )
    assert "2 (2 failed)" in result.stdout
    assert result.exit_code == 4


def test_recorded_draws_bring_other_tools_errors(own, tmp_path):
    truth = pd.DataFrame({"trend": [1.0, 3.0], "weekly": 0.0, "yearly": 0.0, "remainder": 0.0})
    keys = [{"dgp": "stochastic", "gamma": 0.2, "rep": replicate} for replicate in range(3)]
    pd.concat([truth.assign(**key) for key in keys]).to_parquet(tmp_path / "simulated_draws.parquet")
    errors = pd.DataFrame(keys).assign(method="stR", trend=[4, 5, 6], weekly=0, yearly=0, remainder=0)
    errors.to_csv(tmp_path / "simulated_peer_mse.csv", index=False)
    settings = {
        "methods": [own("flat")],
        "gammas": [0.2],
        "reference": str(tmp_path),
        "output": str(tmp_path),
    }
    table = score(BenchSettings(**settings, replicates=2).simulation({})).table
    assert table.groupby("method")["mse_trend"].agg(list).to_dict() == {own("flat"): [1, 1], "stR": [4, 5]}
    with pytest.raises(ValueError, match="no draw 4 of 'stochastic'"):
        BenchSettings(**settings, replicates=4).simulation({})


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--method", "sdl"], 3, "There is no method 'sdl'. Did you mean 'stl'?"),
        (["--method", "absent.py:f"], 3, "Cannot load 'absent.py:f': there is no file"),
        (["--method", "own.py:absent"], 3, "own.py has no function 'absent'"),
        (["--method", "own.py:flat", "--method", "./own.py:flat"], 3, "Two methods are called 'flat'"),
        (["--scenario", "own.py:incomplete"], 3, "return a DataFrame of trend, any other components"),
        (["--method", "tbats", "--slow-replicates", "0"], 3, "None of these methods runs"),
        (["--gamma", "nan"], 3, "gammas[0]: Input should be a finite number"),
        (["--reference", "."], 3, "It needs the columns dgp"),
        (["-o", "elsewhere", "speed"], 2, "Put the options of `speed` after its name"),
        (["applications", "."], 3, "There is no grocery.csv"),
    ],
)
def test_mistakes_are_explained_before_any_work(bench, own, tmp_path, arguments, status, message):
    result = bench(*arguments)
    assert (result.exit_code, message in result.stderr) == (status, True), result.stderr
    assert not (tmp_path / "strd-bench").exists()


def test_help_and_lists(bench):
    assert all(name in bench("--help").stdout for name in ("applications", "speed", "fleet", "nab"))
    assert all(name in bench("--list").stdout for name in ("str-robust", "changing-seasonality"))
    assert "--series" in bench("fleet", "--help").stdout
    assert "--replay" in bench("nab", "--help").stdout


def test_the_definitions_load():
    dg.Definitions.validate_loadable(defs)
    assert len(defs.resolve_job_def("bench_study").asset_layer.executable_asset_keys) == 3
