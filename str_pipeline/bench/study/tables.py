"""The study's results as tables of text, for the terminal and for the report."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from str_pipeline.bench.document import Table
from str_pipeline.bench.speed.rows import duration
from str_pipeline.bench.study import statistics
from str_pipeline.bench.study.plan import Plan
from str_pipeline.bench.study.reference import PAPER_REPLICATES, PAPER_TABLE_1
from str_pipeline.bench.study.scenarios import COMPONENTS, SIGNALS
from str_pipeline.bench.study.statistics import CELL, FALSE_DISCOVERY_RATE

BETTER, WORSE = "▼", "▲"
PRINTED_LABELS = {"str-paper": "Printed STR", "stl": "Printed STL", "tbats": "Printed TBATS"}


@dataclass(frozen=True)
class Results:
    plan: Plan
    fits: pd.DataFrame
    accuracy: pd.DataFrame
    coverage: pd.DataFrame
    times: pd.DataFrame

    @classmethod
    def of(cls, plan: Plan, fits: pd.DataFrame) -> "Results":
        accuracy = statistics.accuracy(fits, baseline=next(iter(plan.methods)))
        return cls(plan, fits, accuracy, statistics.coverage(fits), statistics.run_times(fits))

    @property
    def baseline(self) -> str:
        return next(iter(self.plan.methods))

    def label(self, method: str) -> str:
        return self.plan.methods[method].label if method in self.plan.methods else f"{method} (recorded)"

    def place(self, scenario: str, gamma: float, method: str) -> dict[str, str]:
        return {
            "Scenario": self.plan.scenarios[scenario].label,
            "γ": f"{gamma:g}",
            "Method": self.label(method),
        }


def overview(results: Results) -> Table:
    compared = results.accuracy[results.accuracy["method"] != results.baseline].dropna(subset="ratio")
    rows = [
        {"Scenario": results.plan.scenarios[name].label}
        | {
            results.label(method): f"{stats.gmean(own['ratio']):.2f} ({_range(own['pairs'])})"
            for method, own in scenario.groupby("method", sort=False)
        }
        for name, scenario in compared.groupby("scenario", sort=False)
    ]
    note = (
        f"Each method's RMSE divided by that of “{results.label(results.baseline)}” on the same draws: the "
        "geometric mean over components and γ. Below 1, the other method is more accurate. In brackets are "
        "the draws for each γ."
    )
    return Table("Overview", note, pd.DataFrame(rows).fillna(""))


def losses(results: Results) -> Table:
    lost = results.accuracy.query("significant and ratio < 1")
    rows = [
        results.place(*key)
        | {"Its RMSE ÷ the baseline's": ", ".join(f"{r.component} {r.ratio:.2f}" for r in own.itertuples())}
        for key, own in lost.groupby([*CELL, "method"], sort=False)
    ]
    note = f"Wherever another method is significantly more accurate than “{results.label(results.baseline)}”."
    return Table("Where the baseline loses", note, pd.DataFrame(rows))


def accuracy_tables(results: Results) -> list[Table]:
    """Two tables in the layout of the paper's Table 1: for its own processes, and for the other scenarios."""
    printed = results.accuracy["scenario"].isin({scenario for scenario, *_ in PAPER_TABLE_1})
    note = (
        f"RMSE ± its Monte Carlo standard error. {BETTER} and {WORSE} mark errors significantly lower and "
        f"higher than those of “{results.label(results.baseline)}” (paired t-tests over the draws, at a "
        f"false discovery rate of {FALSE_DISCOVERY_RATE:.0%})."
    )
    parts = [
        ("on the paper's processes", printed, " “Printed” rows are the paper's Table 1, from its own draws."),
        ("in further scenarios", ~printed, ""),
    ]
    return [
        Table(f"Accuracy {where}", note + more, pd.DataFrame(_accuracy_rows(results, results.accuracy[rows])))
        for where, rows, more in parts
        if rows.any()
    ]


def _accuracy_rows(results: Results, accuracy: pd.DataFrame) -> Iterator[dict[str, str]]:
    for (scenario, gamma), cell in accuracy.groupby(CELL, sort=False):
        for method, own in cell.groupby("method", sort=False):
            yield (
                results.place(scenario, gamma, method)
                | {"Draws": _draws(own["replicates"].iloc[0], own["failures"].max())}
                | {row["component"].capitalize(): _rmse(row) for _, row in own.iterrows()}
            )
        for method, label in PRINTED_LABELS.items():
            if figures := PAPER_TABLE_1.get((scenario, gamma, method)):
                yield (
                    results.place(scenario, gamma, method)
                    | {"Method": label, "Draws": str(PAPER_REPLICATES)}
                    | {name.capitalize(): f"{x:.4f}" for name, x in zip(COMPONENTS, figures, strict=True)}
                )


def coverage_table(results: Results) -> Table:
    rows = [
        results.place(*key)
        | {"Draws": str(own["replicates"].iloc[0])}
        | dict.fromkeys(map(str.capitalize, SIGNALS), "")
        | {
            row.component.capitalize(): _with_error(100 * row.coverage, 100 * row.standard_error, 1)
            for row in own.itertuples()
        }
        for key, own in results.coverage.groupby([*CELL, "method"], sort=False)
    ]
    note = "The percentage of rows whose 95% interval holds the true component, ± its standard error."
    return Table("Interval coverage", note, pd.DataFrame(rows))


def times_table(results: Results) -> Table:
    rows = [
        {
            "Method": results.label(row.method),
            "Fits": _draws(row.fits, row.failures),
            "Median CPU": duration(row.median_cpu_seconds),
            "Longest CPU": duration(row.longest_cpu_seconds),
            "Median wall": duration(row.median_seconds),
        }
        for row in results.times.dropna().itertuples()
    ]
    return Table("Run times", "For one series, on one thread.", pd.DataFrame(rows))


def failures(results: Results) -> Table:
    counts = results.fits.groupby([*CELL, "method", "error"], sort=False).size()
    rows = [
        results.place(*key) | {"Draws": count, "Reason": error} for (*key, error), count in counts.items()
    ]
    note = "A failed draw has no error to average, so a method's RMSE describes only its other draws."
    return Table("Failures", note, pd.DataFrame(rows))


def all_tables(results: Results) -> list[Table]:
    summaries = [overview(results), losses(results), failures(results)]
    return [*summaries, *accuracy_tables(results), coverage_table(results), times_table(results)]


def _rmse(row: pd.Series) -> str:
    if np.isnan(row["rmse"]):
        return "failed"
    mark = f" {BETTER if row['ratio'] < 1 else WORSE}" if row["significant"] else ""
    return _with_error(row["rmse"], row["standard_error"], 4) + mark


def _with_error(value: float, error: float, digits: int) -> str:
    return f"{value:.{digits}f}" + ("" if np.isnan(error) else f" ± {error:.{digits}f}")


def _draws(count: int, failed: int) -> str:
    return f"{count} ({failed} failed)" if failed else str(count)


def _range(counts: pd.Series) -> str:
    return str(counts.max()) if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"
