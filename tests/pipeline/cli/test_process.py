"""What shows only in a real process: imports, pipes and terminals."""

import contextlib
import os
import pty
import subprocess
import sys

import pytest

from tests.pipeline.cli.shell import daily, saved, stores

pytestmark = pytest.mark.slow
STRD = [sys.executable, "-m", "str_pipeline"]


def test_help_has_examples_and_loads_nothing_heavy():
    script = """
import sys
from str_pipeline.cli import main
for command in [], ["decompose"], ["forecast"], ["anomalies"], ["init"], ["run"], ["serve"]:
    main([*command, "--help"], standalone_mode=False)
assert not {"numpy", "pandas", "pydantic", "dagster"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.count("Examples:") == 7


def test_a_closed_pipe_is_not_an_error(tmp_path):
    source = saved(daily().drop(columns="temp"), tmp_path / "a.csv")
    reader, writer = os.pipe()
    os.close(reader)
    command = [*STRD, "decompose", source, "--save-model", tmp_path / "m.yaml"]
    result = subprocess.run(command, stdout=writer, stderr=writer, check=False)
    os.close(writer)
    assert result.returncode == 0
    assert (tmp_path / "m.yaml").exists()


def test_progress_shows_on_a_terminal_and_names_survive_an_ascii_locale(tmp_path):
    source = saved(stores(["Zürich", "東京"]), tmp_path / "a.csv")
    terminal, device = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "ascii"}
    command = [*STRD, "forecast", source, "--id", "store", "--horizon", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=device, env=environment) as process:
        os.close(device)
        shown = b""
        with contextlib.suppress(OSError):  # How Linux says that the other end has closed.
            while part := os.read(terminal, 4096):
                shown += part
        os.close(terminal)
        assert "東京" in process.stdout.read().decode()
    assert process.returncode == 0 and b"Fitting series" in shown and b"2/2" in shown
