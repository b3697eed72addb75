"""Seeded sequences of all that can happen to a pipeline whose source drops the rows that it has delivered.

`STR_SEEDS=100 pytest tests/pipeline/incremental/test_any_sequence.py` tries more of them.
"""

import contextlib
import os

import numpy as np
import pandas as pd
import pytest

from str_pipeline.outputs import read_kept_rows, read_output
from str_pipeline.storage.folder import LocalFolder
from tests.pipeline.incremental.feeds import PLAIN, ParquetPipeline, at, hourly_fleet

pytestmark = pytest.mark.slow

NAMES, HISTORY, STEPS = ("a", "b", "c"), 260, 16
# In hours. A row is never later than the shortest lookback allows, and outages are too far apart to merge.
LATEST, BETWEEN_OUTAGES = 20, 24
SETTINGS = [
    ("overrides", [[], [{"match": {"shop": "b"}, "model": PLAIN["model"] | {"remainder": {"kind": "ar"}}}]]),
    ("forecast", [None, {"horizon": 2}]),
    ("retention", [{"runs": 1}, {"runs": 3, "absent_series": "0s"}]),
    ("output", [{"path": "out", "layout": layout} for layout in ("whole", "incremental")]),
    ("checks", [{}, {"max_lost_share": 1}]),
    ("source", [{"missing": []}, {"missing": ["-999"]}]),
    ("source", [{"incremental": {"lookback": lookback}} for lookback in ("30h", "4d")]),
]


class Killed(BaseException):
    """Nothing in a run handles it, so the run leaves what a kill would."""


class World:
    """The true rows, each with the hour at which it reaches the source."""

    def __init__(self, folder, seed):
        self.random, self.now, self.outages = np.random.default_rng(seed), HISTORY, []
        rows = hourly_fleet(NAMES, HISTORY + 8 * STEPS + 60, seed)
        hour = (rows["ds"] - at(0)) // pd.Timedelta("1h")
        rows["y"] += 6 * (hour // 24 % 7 > 4)  # The model has no weekends, and would take them for events.
        self.rows = rows.assign(hour=hour, due=hour, is_read=False, is_dropped=False)
        self.pipeline = ParquetPipeline(folder, rows, alerts={"webhook": "${HOOK}", "pause": "0s"}, **PLAIN)

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def coming(self, name, hours):
        return (self.rows["shop"] == name) & self.rows["hour"].between(self.now + 1, self.now + hours)

    def delay(self, which, hours):
        self.rows.loc[which, "due"] = self.rows["due"].clip(lower=self.now + hours)

    def late_row(self):
        self.delay(self.coming(self.pick(NAMES), 1), 1 + self.random.integers(2, LATEST))

    def revision(self):
        rows = self.rows
        row = self.pick(rows.index[rows["is_read"] & (rows["hour"] > self.now - LATEST)])
        rows.loc[row, ["y", "due", "is_read", "is_dropped"]] = (
            rows["y"][row] + 0.1,
            self.now + 1,
            False,
            False,
        )

    def absence(self):
        """A series other than the first sends nothing for a while, and then all that it owes."""
        hours = self.random.integers(5, LATEST)
        self.delay(self.coming(self.pick(NAMES[1:]), hours), hours)

    def outage(self):
        name = self.pick(NAMES)
        if all(other != name or self.now - hour > BETWEEN_OUTAGES for other, hour in self.outages):
            self.rows.loc[self.coming(name, 3), "y"] = 0.0
            self.outages.append((name, self.now + 1))

    def new_setting(self):
        section, values = self.pick(SETTINGS)
        value = self.pick(values)
        self.pipeline.configure(
            **{section: self.pipeline.plain[section] | value if section == "source" else value}
        )

    def lost_file(self):
        """Any file but the ledger and the parts of the rows. Each folder is as likely as another."""
        out = self.pipeline.out
        patterns = ["latest", "runs/*/*.*", "parts/*", "state/2*/*", "state/parts/*", "rows/*/*.index.*"]
        file = self.pick(self.pick([found for one in patterns if (found := sorted(out.glob(one)))]))
        content = b"" if file.is_symlink() else file.read_bytes()
        file.unlink()
        if content and self.random.random() < 0.5:
            file.write_bytes(content[: len(content) // 2])

    def kill(self):
        """Run, and die just before one of its changes to the folder."""
        left, written = self.random.integers(1, 45), []

        def fatal(change):
            def changing(folder, name, *arguments):
                if len(written) == left:
                    raise Killed
                written.append(name)
                return change(folder, name, *arguments)

            return changing

        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
            for change in ("_replacing", "remove", "rename"):
                patch.setattr(LocalFolder, change, fatal(getattr(LocalFolder, change)))
            self.advance(1)
            self.pipeline.run()
        if any(name.endswith("plan.json") for name in written):
            self.drop_what_was_read()

    def advance(self, hours):
        self.now += hours
        rows = self.rows
        self.pipeline.feed(rows.loc[(rows["due"] <= self.now) & ~rows["is_dropped"], ["shop", "ds", "y"]])

    def drop_what_was_read(self):
        """All of it or the oldest, by time or by arrival."""
        rows = self.rows
        rows["is_read"] |= rows["due"] <= self.now
        is_old = rows[self.pick(["hour", "due"])] <= self.now - self.pick([0, 0, 3, 12, 60])
        rows["is_dropped"] |= rows["is_read"] & is_old

    def run(self, hours):
        self.advance(hours)
        manifest = self.pipeline.run()
        self.drop_what_was_read()
        delivered = self.rows.loc[self.rows["is_read"], ["shop", "ds", "y"]].to_numpy().tolist()
        assert manifest["failed"] == 0
        for found in (read_kept_rows(self.pipeline.file), read_output(self.pipeline.file, "components")):
            assert found[["unique_id", "ds", "y"]].to_numpy().tolist() == delivered


@pytest.mark.parametrize("seed", range(int(os.environ.get("STR_SEEDS", 2))))
def test_no_delivered_row_is_lost_and_each_outage_is_announced(tmp_path, webhook, seed):
    world = World(tmp_path, seed)
    world.run(0)
    happenings = [world.late_row, world.revision, world.absence, world.outage]
    happenings += [world.new_setting, world.lost_file, world.lost_file, world.kill]
    for _ in range(STEPS // 4):  # Each happens in every four steps, in any order and company.
        for together in world.random.permutation(len(happenings)).reshape(4, -1):
            for number in together:
                happenings[number]()
            world.run(world.random.integers(2, 7))
    world.run(2 * LATEST)

    assert world.outages
    for name, hour in world.outages:
        assert any(
            (event["unique_id"], event["direction"]) == (name, "down")
            and pd.Timestamp(event["start"]) <= at(hour + 2)
            and pd.Timestamp(event["end"]) >= at(hour)
            for event in webhook.events
        ), (name, at(hour))
