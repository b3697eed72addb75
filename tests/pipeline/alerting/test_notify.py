"""`alerts.notify` against a mail server and stand-ins for Teams and PagerDuty, all on loopback."""

import logging
import shutil
import sys

import pytest
from apprise.plugins import pagerduty
from apprise.url import URLBase
from markdown_it import MarkdownIt

from str_core import InputError
from str_pipeline.alerting.ledger import Ledger
from str_pipeline.alerting.outbox import Outbox, report_failure
from tests.pipeline.alerting.samples import alert
from tests.pipeline.alerting.servers import MailServer, use_tls
from tests.pipeline.harness import REPOSITORY, contents, daily_fleet, free_port, plant

REPORT = "https://reports.example.com/"
MARKED_UP = "<at>boss</at> *b* _i_ [x](y) &lt; eu_west"


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(URLBase, "throttle", lambda self, *arguments, **keywords: None)


@pytest.fixture
def mail(pipeline, monkeypatch):
    with MailServer().running() as server:
        monkeypatch.setenv("MAIL", server.url)
        pipeline.configure(alerts={"notify": ["${MAIL}"], "report_url": REPORT})
        yield server


def deliver(pipeline, *alerts):
    with Ledger.edit(pipeline.store) as ledger:
        ledger.waiting += alerts
    return Outbox(pipeline.store, pipeline.spec).deliver()


def shown_in_teams(message):
    (attachment,) = message["attachments"]
    assert message["type"] == "message" and attachment["content"]["type"] == "AdaptiveCard"
    assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
    assert "entities" not in attachment["content"]["msteams"]
    return "".join(MarkdownIt().render(block["text"]) for block in attachment["content"]["body"])


def test_an_outage_and_its_end_are_mailed_once_each(pipeline, mail):
    pipeline.feed(plant(daily_fleet(["a"], days=80), "a", "2024-03-12", -60))
    for day in (11, 12, 12, 20):
        pipeline.run(as_of=f"2024-03-{day}", live=True)
    page, end = mail.mails
    assert page["Subject"].startswith("shops – a: ") and page["Subject"].endswith("since 2024-03-12")
    assert page.get_content_type() == "text/plain"
    assert f"{REPORT}#series=a&start=2024-03-12" in page.get_content()
    assert end["Subject"].startswith("shops – Resolved: a is back to normal")


@pytest.mark.parametrize("name", ["a\r\nBcc: boss@example.com", "=?utf-8?q?x?=", MARKED_UP, "Łódź\n.\n"])
def test_a_name_stays_text_in_the_subject_and_the_body(pipeline, mail, name):
    deliver(pipeline, alert(name))
    (sent,) = mail.mails
    assert mail.recipients == ["oncall@example.com"] and "Bcc" not in sent
    sentence = " ".join(f"{name}: 0, expected 100 (−100%), since 2024-05-19 02:00".split())
    assert sent["Subject"] == f"shops – {sentence}" and sent.get_content().startswith(f"• {sentence}.")


def test_a_name_stays_text_in_mail_that_is_html(pipeline, mail):
    pipeline.configure(alerts={"notify": f"{mail.url}&format=html"})
    deliver(pipeline, alert("<b>a</b>"))
    assert "&lt;b&gt;a&lt;/b&gt;" in mail.mails[0].get_body(["html"]).get_content()


def test_an_address_that_is_down_gets_its_alerts_later_and_the_others_only_once(pipeline, mail):
    late = MailServer()
    pipeline.configure(alerts={"notify": [mail.url, late.url]})
    assert "alerts.notify[1] (E-Mail) could not be reached" in deliver(pipeline, alert()).problem
    assert deliver(pipeline, alert(change="ended", state="resolved")).waiting == 2
    pipeline.configure(alerts={"notify": [late.url, mail.url]})
    with late.running():
        assert deliver(pipeline).waiting == 0
    (both,) = late.mails
    assert len(mail.mails) == 2 and both["Subject"].endswith("(and 1 more)")
    assert both.get_content().index("• orders: 0") < both.get_content().index("• Resolved")


def test_alerts_stop_waiting_for_an_address_that_was_removed(pipeline, mail):
    pipeline.configure(alerts={"notify": [MailServer().url, mail.url]})
    assert deliver(pipeline, alert()).waiting == 1
    pipeline.configure(alerts={"notify": [mail.url]})
    assert deliver(pipeline).waiting == 0 and len(mail.mails) == 1


def test_a_mail_that_the_server_refuses_holds_up_no_other_and_is_kept(pipeline, mail):
    mail.unwelcome = "casino"
    assert deliver(pipeline, alert("casino"), alert("shoes")).waiting == 2
    for name in ("hats", "socks"):
        assert deliver(pipeline, alert(name)).waiting == 1
    assert [one["Subject"].split()[2] for one in mail.mails] == ["hats:", "shoes:", "socks:"]
    mail.unwelcome = None
    assert deliver(pipeline).sent == 1


@pytest.mark.parametrize("release", ["format-1-waiting", "format-2-waiting"])
def test_an_alert_that_a_release_left_waiting_is_mailed_once(pipeline, mail, release):
    pipeline.out.mkdir(parents=True)
    shutil.copy(REPOSITORY / f"tests/pipeline/stored/{release}/out/shops/alerts.json", pipeline.out)
    assert [deliver(pipeline).sent for _ in range(2)] == [1, 0]
    assert mail.mails[0]["Subject"].startswith("shops – a: 1")


@pytest.mark.parametrize(
    "address",
    [
        "mailto://user:T0PSECRET@127.0.0.1:{port}?from=a@example.com&mode=insecure",
        "workflows://127.0.0.1:{port}/flow/T0PSECRET",
        "workflows://127.0.0.1:{port}/flow/T0PSECRET!",
        "json://127.0.0.1:{port}/T0PSECRET",
        "nonsense://T0PSECRET",
    ],
)
def test_an_address_that_fails_is_named_by_its_place_alone(pipeline, caplog, capfd, monkeypatch, address):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    address = address.format(port=free_port())
    pipeline.configure(alerts={"notify": [address]})
    with caplog.at_level(logging.DEBUG):
        problem = report_failure(pipeline.spec, "0123456789", f"no luck with {address}")
    assert problem.startswith("alerts.notify[0] ") and Ledger.read(pipeline.store).waiting
    assert "T0PSECRET" not in f"{problem}{caplog.text}{capfd.readouterr()}{pipeline.spec!r}"
    assert not any(b"T0PSECRET" in content for content in contents(pipeline.out).values())


def test_no_output_of_a_run_holds_an_address(pipeline, webhook):
    address = webhook.url.replace("http:", "json:")
    pipeline.feed(plant(daily_fleet(["a"], days=70), "a", "2024-03-10", -60))
    pipeline.configure(overrides=[{"match": {"shop": "a"}, "alerts": {"notify": [address]}}])
    pipeline.run()
    assert len(webhook.messages) == 1
    assert not any(b"T0PSECRET" in content for content in contents(pipeline.out).values())


@pytest.mark.filterwarnings("ignore:Unverified HTTPS request")
@pytest.mark.parametrize("key", ["notify", "webhook"])
def test_teams_gets_a_card_in_which_a_name_stays_text(pipeline, webhook, tmp_path, key):
    address = f"http://127.0.0.1:{webhook.server_port}/workflows/flow/triggers/manual/paths/invoke?sig=x"
    if key == "notify":
        use_tls(webhook, tmp_path)
        address = f"workflows://127.0.0.1:{webhook.server_port}/flow/x?verify=no"
    pipeline.configure(alerts={key: address, "report_url": REPORT})
    assert deliver(pipeline, alert(MARKED_UP, event_id="5b0c1e9d3a"), alert("b", 300)).sent == 2
    (message,) = webhook.messages
    shown = shown_in_teams(message)
    assert (
        "<li>&lt;at&gt;boss&lt;/at&gt; *b* _i_ [x](y) &amp;lt; eu_west: 0, expected 100 (−100%), "
        f'since 2024-05-19 02:00. <a href="{REPORT}#series='
    ) in shown
    assert shown.count("<li>") == 2 and ">Event 5b0c1e9d</a>" in shown
    assert key == "notify" or len(message["events"]) == 2  # A flow of one's own may read those.


def test_a_name_mentions_nobody_in_a_chat(pipeline, webhook):
    pipeline.configure(alerts={"notify": f"mmost://127.0.0.1:{webhook.server_port}/token"})
    assert deliver(pipeline, alert("@channel")).sent == 1
    assert "@channel" not in webhook.text and "@channel: 0" in webhook.text.replace("\u200b", "")


def test_the_end_of_an_event_resolves_its_own_incident_in_pagerduty(pipeline, webhook, monkeypatch):
    monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", webhook.url)
    pipeline.configure(alerts={"notify": "pagerduty://routing@key"})
    deliver(pipeline, alert("a"), alert("b"))
    deliver(pipeline, alert("a", change="ended", state="resolved"))
    assert [(message["event_action"], message["dedup_key"]) for message in webhook.messages] == [
        ("trigger", "shops/a-0123456789"),
        ("trigger", "shops/b-0123456789"),
        ("resolve", "shops/a-0123456789"),
    ]
    assert "a: 0, expected 100" in webhook.messages[0]["payload"]["summary"]


def test_without_the_extra_the_alerts_wait_and_the_remedy_is_given(pipeline, mail, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    delivery = deliver(pipeline, alert())
    assert delivery.waiting == 1 and "pip install '.[notify]'" in delivery.problem


def test_what_is_no_address_is_refused_without_being_quoted(pipeline):
    pipeline.configure(alerts={"notify": ["T0PSECRET"]})
    with pytest.raises(InputError, match=r"alerts.notify\[0\]: give an Apprise address") as error:
        pipeline.run()
    assert "T0PSECRET" not in str(error.value)
