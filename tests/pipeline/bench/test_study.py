import os
import signal
import subprocess
import sys
import time
from collections import Counter
from dataclasses import replace

import dagster as dg
import numpy as np
import pandas as pd
import pytest

from str_pipeline.bench.definitions import defs
from str_pipeline.bench.study.fitting import fit_all
from str_pipeline.bench.study.plan import Cell, Plan
from str_pipeline.definitions.home import open_instance
from str_pipeline.fleet.compute import open_compute
from str_pipeline.storage.folder import LocalFolder


def small_plan(own, *methods, replicates=4):
    return Plan(replicates=replicates, method_names=tuple(map(own, methods)), scenario_names=(own("level"),))


def run(plan, folder, backend="serial"):
    with open_compute(backend, workers=2) as compute:
        return fit_all(plan, compute, LocalFolder(folder))


def counts(plan):
    cells = [(cell, replicate) for cell in plan.cells for replicate in range(plan.draws_per_cell)]
    return Counter(method for draw in cells for method in plan.methods_for(*draw))


def test_profiles_set_the_replicates():
    full, quick = counts(Plan("full")), counts(Plan("quick"))
    assert (full["str"], full["stl-robust"], full["tbats"]) == (11 * 100, 100, 11 * 20)
    assert (quick["str"], quick["stl-robust"], quick["tbats"]) == (11 * 8, 8, 2)
    assert counts(Plan(replicates=2, slow_replicates=5))["tbats"] == 11 * 2
    assert counts(Plan(replicates=1, method_names=("stl-robust",))) == {"stl-robust": 11}


def test_only_new_damaged_or_edited_work_is_done_again(own, tmp_path):
    plan = small_plan(own, "flat")
    first = run(plan, tmp_path)
    means = [draw.truth["remainder"].mean() for draw in plan.draws()]
    np.testing.assert_allclose(first.table["mse_trend"], np.square(means))
    pd.testing.assert_frame_equal(run(plan, tmp_path).table, first.table)
    assert own.calls == 4
    assert run(replace(plan, replicates=6), tmp_path).reused == 4
    next((tmp_path / "checkpoints").iterdir()).write_text('{"mse')
    assert run(replace(plan, replicates=6), tmp_path).reused == 5
    assert run(replace(plan, seed=1), tmp_path).reused == 0
    own.path.write_text(own.path.read_text().replace("np.nanmean(y)", "3.0"))
    assert run(replace(plan), tmp_path).table["mse_trend"].tolist() == [9] * 4


@pytest.mark.slow
def test_workers_give_the_same_results_and_a_death_is_a_counted_failure(own, tmp_path):
    serial = run(small_plan(own, "flat"), tmp_path / "serial").table
    pooled = run(small_plan(own, "flat"), tmp_path / "pool", "pool").table
    pd.testing.assert_frame_equal(
        *(table.drop(columns=["seconds", "cpu_seconds"]) for table in (serial, pooled))
    )
    died = run(small_plan(own, "deadly", replicates=1), tmp_path, "pool").table
    assert died["error"].tolist() == ["It ended its worker process."]


@pytest.mark.slow
def test_the_command_materialises_tables_and_a_report(bench, own, tmp_path):
    methods = ["--method", "str", "--method", own("fussy")]
    result = bench(
        *methods, "--scenario", "stochastic", "--gamma", 0.2, "--replicates", 6, "--compute", "serial"
    )
    assert result.exit_code == 0, result.output
    out = tmp_path / "strd-bench"
    failing = sum(Plan().draw(Cell("stochastic", 0.2), each).truth.iloc[0].sum() > 0 for each in range(6))
    assert 0 < failing < 6
    assert f"6 ({failing} failed)" in result.stdout
    accuracy = pd.read_parquet(out / "accuracy.parquet").query("component == 'yearly'")
    assert accuracy["failures"].tolist() == [0, failing]
    assert accuracy["rmse"].tolist() == pytest.approx([0.04, 1], abs=0.03)
    assert pd.read_parquet(out / "coverage.parquet")["coverage"].between(0.75, 1).tolist() == [True] * 3
    assert pd.read_parquet(out / "times.parquet")["fits"].tolist() == [6, 6]
    page = (out / "study.html").read_text()
    assert page.count("data:image/png") == len(list(out.glob("plots/*.png"))) == 3
    assert "<script>" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert r"\<script>alert(1)\</script> \| no" in result.stdout
    with open_instance() as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey(["bench", "fits"]))
    assert event.asset_materialization.metadata["failed"].value == failing


@pytest.mark.slow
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
    plan = Plan(replicates=2, method_names=(own("flat"),), gammas=(0.2,), reference_folder=tmp_path)
    table = run(plan, tmp_path).table
    assert table.groupby("method")["mse_trend"].agg(list).to_dict() == {own("flat"): [1, 1], "stR": [4, 5]}
    with pytest.raises(ValueError, match=r"no draw 4 .* has 3 replicates"):
        replace(plan, replicates=4).check()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--method", "sdl"], 3, "There is no method 'sdl'. Use one of str, "),
        (["--method", "absent.py:f"], 3, "Cannot load the method 'absent.py:f': FileNotFoundError"),
        (["--method", "own.py:absent"], 3, "own.py has no function 'absent'"),
        (["--method", "own.py:flat", "--method", "./own.py:flat"], 3, "Two functions are called 'flat'"),
        (["--scenario", "own.py:incomplete"], 3, "return a DataFrame of trend, weekly, yearly, remainder"),
        (["--method", "tbats", "--slow-replicates", "0"], 3, "None of these methods runs"),
        (["--gamma", "nan"], 3, "must be positive"),
        (["--reference", "."], 3, "simulated_draws.parquet, with the columns dgp"),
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
