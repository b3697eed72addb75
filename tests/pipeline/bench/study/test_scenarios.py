import numpy as np
import pandas as pd
import pytest
from scipy import stats

from str_pipeline.bench.study import scenarios
from str_pipeline.bench.study.decomposition import Scenario, cycles_of
from str_pipeline.bench.study.scenarios import PERIODS
from tests.shared_data import shared_path

SIGNALS = ["trend", *PERIODS]


def draw(scenario, seed=0, gamma=0.4):
    return scenario(np.random.default_rng(seed), gamma)


@pytest.mark.parametrize("scenario", [scenarios.stochastic, scenarios.deterministic])
def test_the_papers_components_are_normalised_and_periodic(scenario):
    truth = draw(scenario, gamma=0.6)
    assert len(truth) == 1096
    np.testing.assert_allclose(truth[SIGNALS].mean(), 0, atol=1e-12)
    np.testing.assert_allclose(truth[SIGNALS].std(), 1)
    assert truth["remainder"].std() == pytest.approx(0.6, rel=0.1)
    for name, period in PERIODS.items():
        assert truth[name].diff(period).abs().max() < 1e-9


def test_the_deterministic_process_is_a_parabola_and_five_harmonics():
    truth = draw(scenarios.deterministic)
    assert np.abs(np.diff(truth["trend"], 3)).max() < 1e-12
    spectrum = np.abs(np.fft.rfft(truth["yearly"][:365]))[1:]
    assert list(np.flatnonzero(spectrum > 1e-8)) == [0, 1, 2, 3, 4]


def test_the_stochastic_pattern_is_as_smooth_across_the_new_year_as_elsewhere():
    bends = np.diff(draw(scenarios.stochastic)["yearly"], 2)
    assert np.abs(bends).max() < 5 * bends.std()


@pytest.mark.parametrize("process", ["stochastic", "deterministic"])
def test_draws_are_distributed_like_those_of_the_authors_process(process):
    recorded = pd.read_parquet(shared_path("reference/simulated_draws.parquet")).query("dgp == @process")
    theirs = [truth for _, truth in recorded.groupby(["gamma", "rep"])]
    ours = [draw(getattr(scenarios, process), seed) for seed in range(200)]
    for name in SIGNALS:
        roughness = [[np.mean(np.diff(t[name], 2) ** 2) for t in draws] for draws in (ours, theirs)]
        assert stats.ks_2samp(*roughness).pvalue > 0.005, name


def test_outliers_replace_one_remainder_in_twenty():
    plain, spoilt = draw(scenarios.stochastic), draw(scenarios.outliers)
    changed = spoilt["remainder"][spoilt["remainder"] != plain["remainder"]]
    assert len(changed) == 55
    assert (changed.abs() / 0.4).between(10, 50).all()
    assert changed.min() < 0 < changed.max()


def test_level_shifts_are_two_steps_in_the_trend():
    steps = (draw(scenarios.level_shifts)["trend"] - draw(scenarios.stochastic)["trend"]).diff().abs() / 0.4
    assert steps[steps > 1e-9].between(3, 6).tolist() == [True, True]


def test_ar_noise_keeps_gamma_as_its_deviation():
    noise = pd.concat([draw(scenarios.ar_noise, seed)["remainder"] for seed in range(20)], ignore_index=True)
    assert noise.autocorr() == pytest.approx(0.7, abs=0.02)
    assert noise.std() == pytest.approx(0.4, rel=0.03)


def test_missing_values_are_scattered_and_in_stretches():
    absent = draw(scenarios.missing_values)["remainder"].isna()
    assert 0.12 < absent.mean() < 0.22
    assert absent.rolling(30).sum().max() == 30


def test_changing_seasonality_drifts_without_leaking_into_the_trend():
    weekly = draw(scenarios.changing_seasonality)["weekly"]
    assert weekly.diff(7).abs().max() < 0.02 < 0.3 < weekly.diff(1050).abs().max()
    assert weekly.rolling(7).mean().abs().max() < 0.01


def test_shocks_are_a_slump_and_five_spikes_beside_the_steps():
    added = (draw(scenarios.shocks) - draw(scenarios.level_shifts)) / 0.4
    assert added["trend"].round(9).value_counts().to_dict() == {0: 1075, -5: 21}
    assert added["remainder"][added["remainder"] != 0].abs().between(6, 12).tolist() == [True] * 5


@pytest.mark.parametrize(
    ("scenario", "periods"),
    [(scenarios.monthly, {"yearly": 12}), (scenarios.hourly, {"daily": 24, "weekly": 168})],
)
def test_methods_are_told_the_periods_at_which_the_components_repeat(scenario, periods):
    truth = draw(scenario)
    assert cycles_of(truth)["periods"] == periods
    assert all(truth[name].diff(period).abs().max() < 1e-9 for name, period in periods.items())


def test_cycles_are_known_by_their_names():
    names = ["trend", "Annual", "season", "seasonal_8", "promotion", "remainder"]
    truth = pd.DataFrame(0.0, pd.period_range("2001Q1", periods=40, freq="Q"), names)
    assert cycles_of(truth)["cycles"] == {"Annual": "year", "season": 4, "seasonal_8": 8}


def test_a_component_that_repeats_needs_neither_dates_nor_a_known_name():
    truth = draw(scenarios.monthly).reset_index(drop=True)
    truth.insert(1, "terms", np.resize([1, 1, 0, -2], len(truth)))
    truth.insert(1, "promotion", truth.index == 100)
    assert cycles_of(truth.astype(float))["periods"] == {"terms": 4, "yearly": 12}


def test_each_seed_cell_and_replicate_has_its_own_draw_as_in_release_0_2():
    keys = [(0, 0.4, 0), (1, 0.4, 0), (0, 0.2, 0), (0, 0.4, 1)]
    firsts = [
        Scenario(use=name).draw(*key)["trend"][0] for name in ("stochastic", "ar-noise") for key in keys
    ]
    assert len(set(firsts)) == len(firsts)
    assert firsts[0] == pytest.approx(-0.5191159729883449)
