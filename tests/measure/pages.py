"""Prints the pages on clean data, with and without totals. Run it with `python -m`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from tests.pipeline.dimensions.shop import SOURCE, orders

COUNTRIES, PLATFORMS = ("DE", "ES", "FR", "IT"), ("android", "ios", "web")
# The cadence, the rows to warm up on, and the rows that are watched.
SHAPES = [("D", 120, 730), ("h", 24 * 42, 24 * 91)]


def pages(table, warm_up, totals):
    pipeline = {"name": "orders", "source": SOURCE, "totals": totals, "output": "out"}
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, SOURCE["path"]), index=False)
        (file := Path(folder, "orders.yaml")).write_text(yaml.safe_dump(pipeline))
        command = ["replay", str(file), "--json", "--warm-up", str(warm_up), "--workers", "1"]
        printed = subprocess.check_output([sys.executable, "-m", "str_pipeline", *command])
    return {row["setting"]: row["pages"] for row in json.loads(printed)["sensitivities"]}


if __name__ == "__main__":
    for freq, warm_up, rows in SHAPES:
        table = orders(COUNTRIES, PLATFORMS, warm_up + rows, freq, seed=100)
        for totals in (False, True):
            print(f"{rows} rows of {freq}, totals={totals}: {pages(table, warm_up, totals)}", flush=True)
