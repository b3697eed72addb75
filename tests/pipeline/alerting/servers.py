"""Alertmanager and a mail server, on loopback."""

import contextlib
import email
import email.policy
import shutil
import ssl
import subprocess

import pytest
import requests
import yaml
from aiosmtpd.controller import Controller

from tests.pipeline.harness import ended_afterwards, free_port, wait_until

PROGRAM = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
needs_alertmanager = pytest.mark.skipif(not PROGRAM, reason="needs prometheus-alertmanager")


@contextlib.contextmanager
def alertmanager(folder, port, webhook, gossip=()):
    """Yields a function that gives the alerts that are firing. `gossip` has its cluster port and a peer's."""
    route = {"receiver": "hook", "group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
    receiver = {"name": "hook", "webhook_configs": [{"url": webhook.url}]}
    folder.mkdir(exist_ok=True)
    (folder / "am.yml").write_text(yaml.safe_dump({"route": route, "receivers": [receiver]}))
    cluster = ["--cluster.listen-address="]
    if gossip:
        own, other = (f"127.0.0.1:{one}" for one in gossip)
        cluster = [
            f"--cluster.listen-address={own}",
            f"--cluster.advertise-address={own}",
            f"--cluster.peer={other}",
            "--cluster.gossip-interval=20ms",
        ]
    command = [
        PROGRAM,
        f"--config.file={folder}/am.yml",
        f"--storage.path={folder}/am",
        f"--web.listen-address=127.0.0.1:{port}",
        *cluster,
    ]

    def firing():
        with contextlib.suppress(requests.ConnectionError):
            return requests.get(f"http://127.0.0.1:{port}/api/v2/alerts", timeout=10).json()

    with ended_afterwards(subprocess.Popen(command, stderr=subprocess.DEVNULL)):
        wait_until(lambda: firing() is not None)
        yield firing


def use_tls(webhook, folder):
    """Make a webhook that has had no request yet speak HTTPS, with a throwaway certificate."""
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    webhook.socket = context.wrap_socket(webhook.socket, server_side=True)


class MailServer:
    """Keeps the mail that it accepts, with its recipients. It refuses what holds the text `unwelcome`."""

    def __init__(self):
        self.port, self.mails, self.recipients, self.unwelcome = free_port(), [], [], None
        self.url = f"mailto://127.0.0.1:{self.port}?from=strd@example.com&to=oncall@example.com"

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        if self.unwelcome and self.unwelcome in mail.get_content():
            return "550 Refused"
        self.mails.append(mail)
        self.recipients += envelope.rcpt_tos
        return "250 OK"

    @contextlib.contextmanager
    def running(self):
        controller = Controller(self, hostname="127.0.0.1", port=self.port, server_hostname="localhost")
        controller.start()
        try:
            yield self
        finally:
            controller.stop()
