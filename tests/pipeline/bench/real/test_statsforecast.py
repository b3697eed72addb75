"""statsforecast needs pandas 2, so these run only in the `lowest` environment of .ci/check-install."""

import numpy as np
import pandas as pd
import pytest
import yaml

from str_pipeline.bench.study.spec import parse_study
from tests.manual import ROOT
from tests.pipeline.bench.studies import sales, score, scored, write_code
from tests.shared_data import shared_path

pytest.importorskip("statsforecast")

RECORDED_AS = {
    "statsforecast:SeasonalNaive": "seasonal_naive",
    "statsforecast:AutoETS": "ets",
    "statsforecast:AutoTheta": "theta",
    "statsforecast:MSTL": "mstl",
    "MSTL of days": "mstl",
    "MSTL of hours": "mstl",
    "statsforecast:IMAPA": "imapa",
}


def test_live_models_reproduce_their_recorded_scores(tmp_path, monkeypatch):
    folder = shared_path("real")
    monkeypatch.setenv("STR_SHARED", str(folder.parent))
    plain = yaml.safe_load((ROOT / "studies/statsforecast.yaml").read_text()) | {"output": tmp_path}
    firsts = pd.read_csv(folder / "forecast_peers.csv").groupby("group")["unique_id"].first()
    plain["forecasting"]["data"][0]["series"] = firsts.tolist()
    plain["forecasting"]["methods"].remove("str")
    table = score(parse_study(plain)).table.set_index(["group", "method"])
    live = table[table.index.isin(RECORDED_AS, "method")].rename(RECORDED_AS)
    assert len(live) == 16
    np.testing.assert_allclose(live["error"], table.loc[live.index, "error"], atol=1e-4)
    bounded, scores = live.drop("imapa", level="method"), ["interval_score", "coverage", "below_zero"]
    np.testing.assert_allclose(bounded[scores], table.loc[bounded.index, scores], atol=1e-4)


def test_a_class_is_told_the_season_and_a_built_model_keeps_its_own(tmp_path):
    sales(0).to_csv(tmp_path / "sales.csv")
    mine = write_code(tmp_path, "from statsforecast.models import SeasonalNaive\nlast = SeasonalNaive(1)")
    methods = ["seasonal-naive", "statsforecast:SeasonalNaive", "statsforecast:Naive", *mine("last")]
    section = {"data": {"path": tmp_path / "sales.csv", "horizon": 12}, "methods": methods}
    ours, seasonal, naive, built = scored(tmp_path, forecasting=section).table["error"]
    assert (seasonal, built) == pytest.approx((ours, naive))
    assert naive != pytest.approx(ours)
