"""`strd bench incidents` and `strd bench nab`: studies of detection that print one table and keep nothing."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.bench.study.detection import THRESHOLDS, shares
from str_pipeline.bench.study.engine import score_task
from str_pipeline.bench.study.spec import parse_study
from str_pipeline.fleet.compute import open_compute

COUNTS = ["windows", "caught", "false_events"]


def benchmark_incidents(folder: Path) -> pd.DataFrame:
    """A row for each group, and one of means. The labels choose the best threshold, which flatters it."""
    data = {"path": folder / "series.parquet", "labels": folder / "windows.csv", "group": "group"}
    scores, rows = _scored(data=data | {"repeats": "keep"}, methods=["str", "simple-rule"], warm_up="7d"), {}
    for group, both in scores.groupby("group"):
        ours, simple = (both[both["method"] == name] for name in ("str", "simple-rule"))
        swept = [np.sum(ours[f"{name}_by_threshold"].tolist(), axis=0) for name in ("caught", "false")]
        f1s = [shares(ours["windows"].sum(), *counts)["f1"] for counts in zip(*swept, strict=True)]
        rows[group] = dict(ours[COUNTS].sum()) | {"f1": shares(*ours[COUNTS].sum())["f1"]}
        rows[group] |= {"simple_rule_f1": shares(*simple[COUNTS].sum())["f1"]}
        rows[group] |= {"best_threshold": THRESHOLDS[np.argmax(f1s)], "best_f1": max(f1s)}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table[["f1", "simple_rule_f1", "best_f1"]].mean()
    table.attrs["cpu_seconds"] = scores.loc[scores["method"] == "str", "cpu_seconds"].sum()
    return table


def benchmark_nab(folder: Path, replay: bool = False) -> pd.DataFrame:
    """A row for each series, and one that pools them. In a replay, the first week's incidents are missed."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            windows = json.loads((folder / "windows.json").read_bytes())
            rows = [(name, *window) for name, own in windows.items() for window in own]
            pd.DataFrame(rows, columns=["unique_id", "start", "end"]).to_csv(
                Path(scratch, "labels.csv"), index=False
            )
            series = pd.concat({name: pd.read_csv(folder / name) for name in windows}, names=["unique_id"])
        except (OSError, ValueError) as error:
            raise InputError(
                f"{folder} needs windows.json and the CSV files that it names: {error}"
            ) from error
        series.droplevel(1).to_csv(Path(scratch, "series.csv"))
        data = {"path": f"{scratch}/series.csv", "labels": f"{scratch}/labels.csv", "repeats": "keep"}
        method, warm_up = ("str", "7d") if replay else ("str-hindsight", "0s")
        scores = _scored(data=data, methods=method, warm_up=warm_up).set_index("unique_id").rename_axis(None)
    counts = scores.assign(windows=scores["windows"] + scores["unjudged"])[COUNTS]
    counts.loc["all"] = counts.sum()
    return counts.astype(int).join(counts.apply(lambda row: pd.Series(shares(*row)), axis=1))


def _scored(**detection: Any) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as output, open_compute() as compute:
        study = parse_study({"output": output, "detection": detection | {"check_live": False}})
        table = score_task(study.tasks["detection"], study, compute, lambda *_: None).table
    for name, reason in table.dropna(subset="failure")[["unique_id", "failure"]].values:
        raise InputError(f"{name}: {reason}")
    return table
