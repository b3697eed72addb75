"""Drawn sequences of mishaps, in which no outage may be lost and no alert repeated."""

import contextlib
import json
import os
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from str_pipeline.alerting.ledger import Ledger
from str_pipeline.alerting.outbox import Outbox
from str_pipeline.storage.folder import LocalFolder
from tests.pipeline.harness import daily_fleet

HISTORY, STEPS, CALM_STEPS = 70, 18, 2
SEEDS = range(*map(int, os.environ.get("STR_SEQUENCE_SEEDS", "0:2").split(":")))
# Where a run dies: before its alerts are stored, before `latest` moves, and before a delivery is recorded.
KILLS = {
    "queueing": (Ledger, "add_notices"),
    "switching": (LocalFolder, "point"),
    "delivering": (Outbox, "_record"),
}


class Killed(BaseException):
    """No handler in the product catches it. test_faults.py has the kills by signal."""


def die(*arguments, **keywords):
    raise Killed


class Team:
    """Loads a source badly, day by day, and remembers what it planted."""

    def __init__(self, pipeline, webhook, seed):
        self.pipeline, self.webhook, self.random = pipeline, webhook, np.random.default_rng(seed)
        self.truth = daily_fleet(days=HISTORY + STEPS + CALM_STEPS + 20, seed=seed)
        self.today = self.truth["ds"][HISTORY - 1]
        self.outages, self.unrecorded = [], []

    def step(self, is_calm):
        def happens(chance):
            return self.random.random() < chance and not is_calm

        self.today += pd.Timedelta(days=1)
        is_today, shares = self.truth["ds"] == self.today, np.ones(len(self.truth))
        for name in "ab":
            row = is_today & (self.truth["shop"] == name)
            if happens(0.12):
                self.truth.loc[row, "y"] = 0.0
                self.outages.append((name, self.today))
            elif happens(0.2):
                shares[row] = 0.7  # The next load has the whole day.
        rows = self.truth.assign(y=(self.truth["y"] * shares).where(self.truth["ds"] <= self.today))
        if not happens(0.25):
            rows = rows.dropna()
        if happens(0.15):
            rows = rows[rows["shop"] != self.random.choice(["a", "b"])]
        if happens(0.1):
            rows = pd.concat([rows, rows.head(1).assign(ds=self.today + pd.Timedelta(days=60))])
        self.pipeline.feed(rows)
        self.webhook.status = int(self.random.choice([500, 404])) if happens(0.2) else 200
        self.run(self.random.choice(list(KILLS)) if happens(0.25) else None, retune=happens(0.1))

    def run(self, kill, retune):
        sent = len(self.webhook.messages)
        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
            if kill:
                patch.setattr(*KILLS[kill], die)
            self.pipeline.run(retune=retune)
        if kill == "delivering":
            self.unrecorded += self.webhook.messages[sent:]


def mentions(messages):
    return Counter(
        (key, json.dumps(event))
        for message in messages
        for key in ("events", "resolved")
        for event in message[key]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_outage_is_announced_once_and_every_event_is_accounted_for(pipeline, webhook, seed):
    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})
    team = Team(pipeline, webhook, seed)
    for step in range(1 + STEPS + CALM_STEPS):
        team.step(is_calm=not 0 < step <= STEPS)
    ledger = Ledger.read(pipeline.store)
    assert team.outages and not ledger.waiting

    told = [*webhook.events, *webhook.listed("resolved"), *(entry.event for entry in ledger.events)]
    paged_at_zero = {event["event_id"] for event in webhook.events if event["observed"] == 0}
    for name, day in team.outages:
        covering = {
            e["event_id"]
            for e in told
            if e["unique_id"] == name and e["start"] <= day.isoformat() <= e["end"]
        }
        assert covering & paged_at_zero, f"{name} on {day}:\n{webhook.text}"

    recorded = mentions(webhook.messages) - mentions(team.unrecorded)
    assert set(recorded.values()) == {1}, webhook.text
    pages = [json.loads(event) for key, event in recorded if key == "events"]
    reasons = Counter((page["unique_id"], page["peak"], page["observed"]) for page in pages)
    assert set(reasons.values()) == {1}, webhook.text

    still_open = {entry.id for entry in ledger.events if entry.state == "open"}
    ended = {event["event_id"] for event in webhook.listed("resolved")}
    assert {page["event_id"] for page in pages} <= ended | still_open
