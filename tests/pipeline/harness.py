"""Small fleets, a pipeline in a temporary folder, and servers on loopback."""

import contextlib
import http.server
import json
import os
import socket
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml

from str_pipeline.alerting.outbox import Outbox
from str_pipeline.fleet.compute import Serial
from str_pipeline.spec import load_spec
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Run
from str_pipeline.stages.sequence import STAGES, catch_up
from str_pipeline.storage.published import listing, read_table
from str_pipeline.storage.store import Store

REPOSITORY = Path(__file__).resolve().parents[2]


def daily_fleet(names=("a", "b"), days=140, seed=0):
    """From 2024-01-01: a slope, a weekly pattern and unit noise. Longer fleets extend shorter ones."""
    day = np.arange(days)
    frames = []
    for number, name in enumerate(names):
        noise = np.random.default_rng([seed, number]).normal(size=days)
        y = 100 + 10 * number + 0.05 * day + 8 * np.sin(2 * np.pi * day / 7 + number) + noise
        frames.append(
            pd.DataFrame({"shop": name, "ds": pd.date_range("2024-01-01", periods=days), "y": y.round(3)})
        )
    return pd.concat(frames, ignore_index=True)


def plant(fleet, name, first, size, days=1):
    end = pd.Timestamp(first) + pd.Timedelta(days=days - 1)
    return fleet.assign(y=fleet["y"] + size * ((fleet["shop"] == name) & fleet["ds"].between(first, end)))


class Pipeline:
    def __init__(self, folder, data=None, **sections):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.file, self.out = self.folder / "pipeline.yaml", self.folder / "out/shops"
        source = {"path": "shops.csv", "time": "ds", "value": "y", "id": "shop"}
        self.plain = {"name": "shops", "source": source, "output": "out"}
        self.configure(**sections)
        self.feed(daily_fleet() if data is None else data)

    def configure(self, **sections):
        self.plain |= sections
        self.file.write_text(yaml.safe_dump(self.plain))

    def feed(self, data):
        data.to_csv(self.folder / "shops.part", index=False)
        (self.folder / "shops.part").replace(self.folder / "shops.csv")

    @property
    def spec(self):
        return load_spec(self.file)

    @property
    def store(self):
        return Store.of(self.spec)

    def run(self, compute=None, **settings):
        """The stages without Dagster, which saves a second or two. Returns the manifest."""
        spec = self.spec
        ingest(run := Run.begin(spec, uuid.uuid4().hex, **settings))
        manifest, _ = catch_up(run, STAGES, compute or Serial(), lambda done, total: None)
        if spec.has_alerts and not manifest["backfill"]:
            Outbox(run.store, spec).deliver()
        return manifest

    def table(self, name, run_id=None):
        store = self.store
        return read_table(store, listing(store, run_id or store.latest(), name))

    def actions(self):
        return self.table("status").set_index("unique_id")["action"].to_dict()

    def start(self, *arguments, module="str_pipeline", **environment):
        """The command line, in a process of its own."""
        search_path = os.pathsep.join(filter(None, [str(REPOSITORY), os.environ.get("PYTHONPATH")]))
        return subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ
            | {"DAGSTER_HOME": str(self.folder / "home"), "PYTHONPATH": search_path}
            | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.2)
    return outcome


@contextlib.contextmanager
def ended_afterwards(process):
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
        process.kill()
        process.wait()


class Webhook(http.server.ThreadingHTTPServer):
    """Keeps the messages that it accepts. To make it refuse, set `status`, or `answer` to a function that
    gives the status and headers for a message."""

    def __init__(self):
        self.messages, self.status, self.headers, self.path = [], 200, None, None
        self.answer = lambda message: (self.status, {})
        super().__init__(("127.0.0.1", 0), _Receiver)
        self.url = f"http://127.0.0.1:{self.server_port}/services/T0PSECRET"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def events(self):
        return self.listed("events")

    @property
    def text(self):
        return "\n".join(message["text"] for message in self.messages)

    def listed(self, key):
        return [event for message in self.messages for event in message[key]]


class _Receiver(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, headers = self.server.answer(message)
        self.server.headers, self.server.path = self.headers, self.path
        if status == 200:
            self.server.messages.append(message)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *arguments):
        pass
