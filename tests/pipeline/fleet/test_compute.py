import itertools
import logging
import os
import signal
import time
from pathlib import Path

import psutil
import pytest
from threadpoolctl import threadpool_info

from str_core import InputError
from str_pipeline.fleet.compute import Pool, Serial, WorkerLost, open_compute


def square_slowly(number):
    time.sleep(0.2 if number == 0 else 0)
    return number * number


def blas_threads(_):
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def die_on_three(number):
    if number == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return number


def die_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "survived"


@pytest.fixture(scope="module", params=["serial", "pool", "dask"])
def compute(request):
    with open_compute(request.param, workers=2) as opened:
        yield opened


@pytest.mark.slow
class TestEveryBackend:
    def test_keeps_the_order(self, compute):
        assert list(compute.map(square_slowly, range(9))) == [number**2 for number in range(9)]

    def test_draws_items_lazily(self, compute):
        endless = itertools.count(1)
        next(compute.map(abs, endless, ordered=False))
        assert next(endless) <= 6

    def test_uses_one_blas_thread(self, compute):
        assert list(compute.map(blas_threads, [0])) == [{1}]

    def test_raises_what_the_function_raised(self, compute):
        with pytest.raises(ValueError, match="invalid literal"):
            list(compute.map(int, ["1", "one"]))


@pytest.mark.slow
def test_pool_blames_only_the_item_that_kills_workers(tmp_path):
    with Pool(2) as pool:
        assert list(pool.map(die_on_three, range(6), on_lost=lambda item: "lost")) == [0, 1, 2, "lost", 4, 5]
        assert list(pool.map(die_once, [str(tmp_path / "died")])) == ["survived"]
        with pytest.raises(WorkerLost):
            list(pool.map(die_on_three, [3]))


def test_auto_starts_no_pool_for_one_task():
    assert isinstance(open_compute(workers=4, tasks=1), Serial)
    assert open_compute(workers=4, tasks=3).workers == 3
    with pytest.raises(InputError, match="serial, pool or dask"):
        open_compute("threads")


def process_id_after(seconds):
    time.sleep(seconds)
    return os.getpid()


@pytest.mark.slow
def test_closing_a_pool_ends_the_work_in_flight():
    with Pool(1) as pool:
        worker = next(pool.map(process_id_after, [0, 3_600]))
    assert not psutil.pid_exists(worker)


@pytest.mark.slow
def test_a_scheduler_without_workers_is_reported_and_waited_for(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("str_pipeline.fleet.compute.PATIENCE", 0.2)
    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        heard, logger = [], logging.getLogger("dagster.builtin.strd")
        monkeypatch.setattr(logger, "warning", lambda text: (heard.append(text), cluster.scale(1)))
        with open_compute("dask", address=cluster.scheduler_address) as dask:
            assert list(dask.map(abs, [-1])) == [1]
    assert "no workers" in heard[0]
