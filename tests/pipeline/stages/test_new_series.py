"""A series that is too young to fit has not failed."""

import pytest

from str_core import InputError
from tests.pipeline.harness import daily_fleet


@pytest.mark.parametrize("has_empty_past", [False, True])
def test_a_new_series_waits_for_its_third_value(pipeline, webhook, has_empty_past):
    def run(days, last_value=None):
        fleet = daily_fleet(days=days).astype({"y": object})
        is_early = (fleet["shop"] == "b") & (fleet["ds"] < "2024-01-29")
        fleet.loc[fleet.index[-1], "y"] = last_value or fleet["y"].iloc[-1]
        pipeline.feed(fleet.assign(y=fleet["y"].mask(is_early)) if has_empty_past else fleet[~is_early])
        return pipeline.run()["failed"], pipeline.table("status")["status"].tolist()

    pipeline.configure(alerts={"webhook": "${HOOK}"}, checks={"max_failed_share": 0})
    assert run(30) == (0, ["ok", "waiting"]) and not webhook.messages
    assert pipeline.table("status")["reason"].iloc[1] == "It has 2 of the 3 values that a first fit needs."
    pipeline.configure(checks={})
    assert run(31, "broken") == (1, ["ok", "failed"]) and "1 series failed: b." in webhook.text
    assert run(31) == (0, ["ok", "ok"])


def test_nothing_is_published_while_every_series_waits(pipeline):
    pipeline.feed(daily_fleet(days=2))
    with pytest.raises(InputError, match="b: It has 2 of the 3 values"):
        pipeline.run()
