import pytest

from str_pipeline.alerting.lifecycle import is_much_worse
from str_pipeline.alerting.webhook import Webhook
from str_pipeline.alerting.wording import figures
from str_pipeline.spec.alerts import Alerts
from tests.pipeline.alerting.samples import alert, event


def messages(alerts, **settings):
    webhook = Webhook("shop", Alerts(webhook="${HOOK}", **settings))
    return [webhook.body(part) for part in webhook.split(alerts)]


@pytest.mark.parametrize(
    ("observed", "expected", "text"),
    [
        (0, 335_123.4, "0, expected 335,123 (−100%)"),
        (126.234, 95.631, "126, expected 96 (+32%)"),
        (0.99012, 0.99971, "0.9901, expected 0.9997 (−1%)"),
        (100_250, 100_000.4, "100,250, expected 100,000 (+0.2%)"),
        (-12.34, 3.21, "−12.3, expected 3.2"),
        (4_294_967_295, 2_512.3, "4,294,967,295, expected 2,512 (+170,957,481%)"),
        (40, 1e-9, "40, expected 0"),
        (None, 1.0, "without a value for 1 step"),
    ],
)
def test_figures_show_the_difference_and_no_more(observed, expected, text):
    assert figures(event(observed=observed, expected=expected)) == text


def test_a_page_has_the_values_and_a_link_to_its_event():
    (message,) = messages([alert("a&b", 0, 335_123)], report_url="https://reports.example.com/")
    assert message["text"].splitlines()[1] == (
        "• a&amp;b: 0, expected 335,123 (−100%), since 2024-05-19 02:00. "
        "<https://reports.example.com/#series=a%26b&start=2024-05-19+02%3A00|Event a&amp;b-0123>"
    )


def test_a_lasting_shift_is_not_called_normal():
    (message,) = messages([alert(change="ended", state="resolved", kind="level_shift")])
    assert "has not come back" in message["text"] and "normal" not in message["text"]


def test_a_fault_in_many_series_is_one_message_that_lists_them_all():
    fault = [alert(f"eu/{n}", 0, 10 + n, keys={"region": "eu", "shop": str(n)}) for n in range(300)]
    earlier = alert("us/1", start="2024-05-01T00:00:00", end="2024-05-02T00:00:00")
    (message,) = messages([*fault, earlier, alert("us/2", 300)])
    lines = message["text"].splitlines()
    assert lines[1] == (
        "• 300 series down since 2024-05-19 02:00, by 100%. All have region = eu. The largest:"
    )
    assert [line.split(":")[0].strip(" ◦•") for line in lines[2:]] == [
        "eu/299",
        "eu/298",
        "eu/297",
        "us/1",
        "us/2",
    ]
    assert len(message["events"]) == 302


@pytest.mark.parametrize("limit", [200, 700])
def test_messages_keep_to_their_length_and_lose_no_event(limit):
    days = [f"2024-05-{day:02}T00:00:00" for day in range(1, 21)]
    alerts = [alert("x" * 15 * number, start=day, end=day) for number, day in enumerate(days)]
    sent = messages(alerts, max_length=limit, report_url="https://reports.example.com/")
    assert max(len(message["text"]) for message in sent) <= limit
    assert [event["start"] for message in sent for event in message["events"]] == days


def test_series_that_got_worse_join_the_fault_of_those_that_are_new():
    (message,) = messages([alert(str(n), change="worse" if n < 3 else "opened") for n in range(6)])
    assert message["text"].splitlines()[1].startswith("• 6 series down since")


def test_a_fall_to_zero_is_much_worse_however_noisy_the_series():
    before = event(observed=36, expected_lower=37)
    assert is_much_worse(event(observed=0, expected_lower=37), before)
    assert not is_much_worse(event(observed=10, expected_lower=37), before)


def test_a_text_only_body_has_no_other_key():
    assert [list(message) for message in messages([alert()], body="text")] == [["text"]]


@pytest.mark.parametrize(
    ("before", "now", "is_worse"),
    [
        ((70, 100), (30, 100), True),
        ((40, 100), (0, 100), True),
        ((70, 100), (60, 100), False),
        ((0, 10), (0, 900), False),
        ((150, 100), (210, 100), True),
        ((150, 100), (180, 100), False),
        ((-15, -10), (-25, -10), True),
    ],
)
def test_much_worse(before, now, is_worse):
    assert is_much_worse(event("a", *now), event("a", *before)) == is_worse
