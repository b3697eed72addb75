import pytest

from str_pipeline.bench.fleet import benchmark_fleet
from str_pipeline.bench.hourly import benchmark_hourly


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_small_fleet_is_fitted_once():
    result = benchmark_fleet(6)
    assert (result["failed"], result["rerun_refits"]) == (0, 0)
    assert result["peak_megabytes"] > 50  # Python with pandas and Dagster: the process was really sampled.


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_hourly_run_only_scores(tmp_path):
    first, second = benchmark_hourly(tmp_path, series=1, hours=800, runs=1)
    assert (first["tuned"], second["scored"], second["hours"]) == (1, 1, 801)
    assert second["cpu_seconds"] > 0.5  # Starting Python with Dagster: the child was really counted.
