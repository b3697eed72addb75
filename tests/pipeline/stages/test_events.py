import numpy as np
import pandas as pd

from str_pipeline.stages.series.events import Context, as_table, track


class Tracker:
    def __init__(self):
        self.listed, self.history, self.values = None, b"", np.zeros(100)

    def __call__(self, fitted=(), unseen=()):
        context = Context("a", np.arange(100.0), self.values, "", open_from=98)
        self.listed, self.history = track(context, table(fitted), table(unseen), self.listed, self.history)
        return self.listed.to_pandas()


def table(spans):
    frame = pd.DataFrame(spans, columns=["start", "end", "direction"]).astype({"start": float, "end": float})
    return as_table(
        frame.assign(score=2.0, kind="spike", rows=(frame["end"] - frame["start"] + 1).astype(int))
    )


def test_an_id_survives_moving_edges_and_a_run_without_the_event():
    tracker = Tracker()
    (name,) = tracker([(10, 12, "up")])["event_id"]
    assert list(tracker([(8, 10, "up"), (11, 12, "down")])["event_id"] == name) == [True, False]
    assert tracker().empty
    assert list(tracker([(13, 14, "up"), (16, 16, "up")])["event_id"] == name) == [True, False]


def test_an_event_that_was_revised_away_passes_its_id_to_no_other():
    tracker = Tracker()
    (name,) = tracker([(98, 98, "down")])["event_id"]
    tracker.values[98] = 1
    (later,) = tracker(unseen=[(99, 99, "down")])["event_id"]
    tracker.values[99] = 1
    assert name != later == tracker(unseen=[(98, 99, "down")])["event_id"].item()


def test_the_first_half_of_a_split_event_keeps_the_id():
    tracker = Tracker()
    (name,) = tracker([(90, 99, "up")])["event_id"]
    events = tracker([(90, 92, "up"), (97, 99, "up")])
    assert events["event_id"][0] == name != events["event_id"][1]


def test_an_event_across_the_end_of_the_fit_is_one_event():
    events = Tracker()([(95, 96, "up")], unseen=[(97, 99, "up")])
    assert events[["start", "end", "rows", "kind"]].to_numpy().tolist() == [[95, 99, 5, "sustained"]]


def test_an_incident_that_each_refit_absorbs_grows_as_one_event():
    tracker = Tracker()
    (name,) = tracker(unseen=[(90, 91, "up")])["event_id"]
    tracker(unseen=[(90, 93, "up")])
    events = tracker(unseen=[(93, 96, "up")])
    assert events[["event_id", "start", "end", "rows"]].to_numpy().tolist() == [[name, 90, 96, 7]]


def test_an_event_found_in_unseen_rows_stays_until_they_are_corrected():
    tracker = Tracker()
    found = tracker(unseen=[(95, 96, "up")])
    pd.testing.assert_frame_equal(tracker(), found)
    tracker.values[95] = 1
    assert tracker().empty
