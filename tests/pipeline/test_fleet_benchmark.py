import pytest

from str_pipeline.bench.fleet import benchmark_fleet


@pytest.mark.slow
def test_a_small_fleet_is_fitted_once():
    result = benchmark_fleet(6)
    assert (result.failed, result.rerun_refits) == (0, 0)
    assert result.peak_megabytes > 50  # Python with pandas and Dagster: the process was really sampled.
