"""What runs show: progress, and the tables and plots in Dagster's UI."""

import base64
import io
import logging
import time

import dagster as dg
import humanize
import pandas as pd

import str_core
from str_pipeline.stages.checks import Verdict
from str_pipeline.stages.run import Progress, Run

SECONDS_BETWEEN_REPORTS = 10
ROWS_SHOWN = 25

console = logging.getLogger("str_pipeline.run")
console.addHandler(logging.NullHandler())


def tell(context: dg.AssetExecutionContext, message: str, level: int = logging.INFO) -> None:
    """Write a message to the run's log, and to the terminal of `strd run`."""
    context.log.log(level, message)
    console.log(level, message)


def progress(context: dg.AssetExecutionContext, doing: str, items: str = "series") -> Progress:
    """Make a callback that logs progress only now and then, since each line is a database write."""
    last_time, last_done = time.monotonic(), None

    def report(done: int, total: int) -> None:
        nonlocal last_time, last_done
        elapsed = time.monotonic() - last_time
        if elapsed >= SECONDS_BETWEEN_REPORTS and done < total:
            seconds = elapsed * (total - done) / (done - last_done) if last_done else None
            left = f", about {humanize.naturaldelta(seconds)} left" if seconds else ""
            tell(context, f"{doing}: {done:,} of {total:,} {items}{left}")
            last_time, last_done = time.monotonic(), done

    return report


def check_results(context: dg.AssetExecutionContext, *verdicts: Verdict) -> list[dg.AssetCheckResult]:
    for verdict in verdicts:
        if not verdict.passed and not verdict.blocks:
            tell(context, verdict.description, logging.WARNING)
    return [
        dg.AssetCheckResult(
            check_name=verdict.name,
            passed=verdict.passed,
            description=verdict.description,
            metadata=verdict.figures,
            severity=dg.AssetCheckSeverity.ERROR if verdict.blocks else dg.AssetCheckSeverity.WARN,
        )
        for verdict in verdicts
    ]


def table(frame: pd.DataFrame) -> dg.MetadataValue:
    """Show the first rows as plain cells. In Markdown, a series' name could become a link."""
    rows = [
        {str(name): f"{cell:.5g}" if isinstance(cell, float) else str(cell) for name, cell in row.items()}
        for row in frame.head(ROWS_SHOWN).to_dict("records")
    ]
    schema = dg.TableSchema([dg.TableColumn(str(name)) for name in frame])
    return dg.MetadataValue.table([dg.TableRecord(dict(row)) for row in rows], schema)


def plot_of_one_series(run: Run) -> dict[str, dg.MetadataValue]:
    """Plot the most anomalous of the series that this run has read in full."""
    used = [job.unique_id for chunk in run.chunks for job in chunk if not job.settled_count]
    fitted = [record for record in map(run.state.summaries.__getitem__, used) if record.status == "ok"]
    if not fitted:
        return {}
    chosen = max(fitted, key=lambda record: (record.open_events > 0, record.top_score))
    import matplotlib.pyplot as plt  # Slow to import, and only this step draws.

    picture = io.BytesIO()
    try:
        figure = str_core.load(io.BytesIO(run.state.cell(chosen.unique_id, "fit"))).plot()
        plt.close(figure)  # Otherwise pyplot holds a figure per run for the life of the process.
        figure.savefig(picture, format="png", dpi=80)
    except Exception as error:  # One picture is no reason to hold back a whole fleet's results.
        return {"plot": dg.MetadataValue.text(f"{chosen.unique_id} could not be drawn: {error}")}
    address = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return {
        "plotted_series": dg.MetadataValue.text(chosen.unique_id),
        "plot": dg.MetadataValue.md(f"![Decomposition]({address})"),
    }
