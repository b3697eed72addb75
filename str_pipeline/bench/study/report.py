"""A section's results as tables of text, for the terminal, the report and a paper."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from str_pipeline.bench.document import Picture, Table
from str_pipeline.bench.study.plots import scores_plot
from str_pipeline.bench.study.sections import Score, Task
from str_pipeline.bench.study.statistics import ALL, FALSE_DISCOVERY_RATE
from str_pipeline.bench.text import duration


def report_sections(
    name: str, task: Task, table: pd.DataFrame, summary: pd.DataFrame
) -> list[Table | Picture]:
    baseline, scores = task.label(task.compared_with), task.scores(table)
    accuracy = (
        f"{task.caption} ± their standard errors, and the median CPU time of a fit. A method that failed "
        "where another did not has no mean. ▼ and ▲ mark scores significantly lower and higher than "
        f"“{baseline}” has."
    )
    paired = (
        f"Each mean ÷ that of “{baseline}” on the series that both finished, or on the origins of a lone "
        "series. A tie is half a win, and a failure is a loss. Tests need three pairs. q is p adjusted for "
        f"all these tests, and marked below {FALSE_DISCOVERY_RATE}."
    )
    about = [(each.label, each.use, each._description.replace("`", "")) for each in task.methods]
    tables = [
        Table("Failures", "", failures(task, table)),
        Table("Notes on the data", "", pd.DataFrame({"Note": task.notes()})),
        Table(
            "Accuracy", accuracy, _means(task, table, summary, [score for score in scores if score.better])
        ),
        Table("Paired comparisons", paired, pd.DataFrame(_pairs(task, summary, scores))),
        *task.further_tables(table, summary),
        Table("Further scores", "", _means(task, table, summary, [s for s in scores if not s.better])),
        Table("Methods", "", pd.DataFrame(about, columns=["Label", "Name", "What it is"])),
    ]
    shown = [replace(each, title=f"{name.capitalize()}: {each.title}") for each in tables if len(each.rows)]
    return [*shown, scores_plot(name, task, table, summary)] if summary["mean"].notna().any() else [*shown]


def failures(task: Task, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each reason for which a method failed, with the first place at which it did."""
    rows = []
    for (method, reason), cases in table.groupby(["method", "failure"], sort=False):
        first = ", ".join(f"{key} {value}" for key, value in cases[task.keys].iloc[0].dropna().items())
        rows.append((task.label(method), len(cases), first, reason))
    return pd.DataFrame(rows, columns=["Method", "Fits", "First at", "Reason"])


def _means(task: Task, table: pd.DataFrame, summary: pd.DataFrame, scores: list[Score]) -> pd.DataFrame:
    titles, rows = {score.column: score.title for score in scores}, []
    units, shown = "Draws" if task.unit == "replicate" else "Series", summary.query("score in @titles")
    for (*group, method), own in shown.groupby([*task.groups, "method"], sort=False):
        series, failed = own[["series", "failures"]].iloc[0]
        row = task.titles(*group) | {"Method": task.label(method)}
        row[units] = f"{series} ({failed} failed)" if failed else f"{series}"
        for cell in own.itertuples():
            text = f"{cell.mean:.4f} ± {cell.standard_error:.4f}".removesuffix(" ± nan")
            row[titles[cell.score]] = "–" if np.isnan(cell.mean) else text + _mark(cell)
        if scores[0].better:
            is_here = (table[task.groups] == group).all(axis=1) | (group == [ALL])
            seconds = table.loc[is_here & (table["method"] == method), "cpu_seconds"].dropna()
            row["CPU"] = duration(seconds.median()) if len(seconds) else ""
        rows += [row] if scores[0].better or own["mean"].notna().any() else []
    frame = pd.DataFrame(rows).fillna("")
    last = [name for name in [*titles.values(), "CPU"] if name in frame]
    return frame[[*frame.columns.drop(last), *last]]


def _pairs(task: Task, summary: pd.DataFrame, scores: list[Score]) -> Iterator[dict[str, str]]:
    titles = {score.column: score.title for score in scores}
    for _, row in summary[summary["method"] != task.compared_with].dropna(subset="pairs").iterrows():
        cells = {"Method": task.label(row.method), "Score": titles[row.score], "Pairs": f"{row.pairs:.0f}"}
        cells["Pairs"] += f" ({row.failures} failed)" * bool(row.failures)
        cells["Ratio"] = f"{row.ratio:.3f}{_mark(row)}"
        cells["95% interval"] = f"{row.ratio_lower:.3f} to {row.ratio_upper:.3f}"
        cells |= {"Wins": f"{row.wins:.0%}", "p": f"{row.p_value:.2g}", "q": f"{row.q_value:.2g}"}
        yield task.titles(*row[task.groups]) | {
            k: "–" if v in ("nan", "nan to nan") else v for k, v in cells.items()
        }


def _mark(row: pd.Series) -> str:
    return (" ▼" if row.ratio < 1 else " ▲") if row.significant else ""
