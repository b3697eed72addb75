from str_core import InputError
from str_pipeline.fleet.compute import Serial
from str_pipeline.fleet.engine import SeriesFailure, TransientError, in_chunks, run_series


class LastFirst(Serial):
    def _run(self, call, items, on_lost):
        return reversed(list(super()._run(call, items, on_lost)))


def test_chunks_are_limited_in_rows_and_in_series():
    assert list(in_chunks([4, 6, 1, 30, 2], int, 10)) == [[4, 6], [1], [30], [2]]
    assert [len(chunk) for chunk in in_chunks([0] * 250, int, 10)] == [100, 100, 50]


def test_results_keep_their_order_however_the_chunks_finish():
    counts = []
    finished = run_series(str.upper, ["ab", "c", "def"], LastFirst(), counts.append)
    assert list(finished) == list(zip("abcdef", "ABCDEF", strict=True))
    assert counts == [3, 1, 2]


def test_an_exception_becomes_the_failure_of_its_series_alone():
    def raise_errors(series):
        if isinstance(series, Exception):
            raise series
        return series

    chunk = [InputError("Too short."), TransientError("Too slow."), ZeroDivisionError("oops"), "fine"]
    assert [result for _, result in run_series(raise_errors, [chunk], Serial())] == [
        SeriesFailure("Too short.", is_transient=False),
        SeriesFailure("Too slow.", is_transient=True),
        SeriesFailure("Unexpected ZeroDivisionError: oops", is_transient=True),
        "fine",
    ]
