"""Keeps Dagster's daemon and UI running for some pipeline files."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sysconfig
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from str_core import InputError
from str_pipeline.base.extras import how_to_install
from str_pipeline.definitions import served
from str_pipeline.definitions.home import dagster_home, open_instance
from str_pipeline.definitions.runs import fail_dead_runs

SECONDS_TO_STOP = 30


def serve(
    files: Sequence[Path], address: tuple[str, int] | None, announce: Callable[[str], None]
) -> str | None:
    """Run until SIGINT or SIGTERM; no `address` means no UI. Returns the program that died, if any."""
    specs = served.standalone_specs(files)
    home = dagster_home()
    # A fixed working directory, since Dagster knows a code location, and so a sensor's cursor, by it.
    location = ["-m", served.__name__, "-d", str(home), "--log-level", "warning"]
    commands = {"dagster-daemon": [_program("dagster-daemon"), "run", *location]}
    if address:
        _refuse_busy_port(*address)
        commands["dagster-webserver"] = [_program("dagster-webserver"), *location]
        commands["dagster-webserver"] += ["--host", address[0], "--port", str(address[1])]
    environment = os.environ | {
        "DAGSTER_HOME": str(home),
        served.VARIABLE: os.pathsep.join(str(file.absolute()) for file in files),
    }
    stop = threading.Event()
    with contextlib.ExitStack() as stack:
        with open_instance(home) as instance:
            try:
                stack.enter_context(FileLock(home / ".serve.lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"Another `strd serve` is using {home}. Give it all the pipelines, or set DAGSTER_HOME."
                ) from None
            for spec in specs:
                fail_dead_runs(instance, f"{spec.identifier}_job")
                fail_dead_runs(instance, f"{spec.identifier}_backfill")
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
        children: dict[str, subprocess.Popen] = {}
        stack.callback(_stop, children)
        for name, command in commands.items():
            children[name] = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL)
        where = f" at http://{address[0]}:{address[1]}" if address else ""
        announce(f"Serving {', '.join(spec.name for spec in specs)}{where}, with Dagster's home in {home}")
        while not stop.wait(0.5):
            for name, child in children.items():
                if child.poll() is not None:
                    return name
    return None


def _stop(children: dict[str, subprocess.Popen]) -> None:
    for child in children.values():
        child.terminate()
    for child in children.values():
        try:
            child.wait(SECONDS_TO_STOP)
        except subprocess.TimeoutExpired:
            child.kill()


def _program(name: str) -> str:
    found = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if not found:
        raise InputError(f"{name} is not installed. {how_to_install('ui')} Or use --no-ui.")
    return found


def _refuse_busy_port(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port."
        ) from None
