"""What a command writes besides its table: a plot, a report and the tuned model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import click
import pandas as pd
import yaml

from str_core import Fit
from str_pipeline.cli.exits import printable
from str_pipeline.cli.files import Writer
from str_pipeline.cli.tasks import Outcome, Task
from str_pipeline.fleet.tables import combined

MOST_PLOT_PAGES = 100
_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def plot_format(path: Path) -> str:
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in _PLOT_FORMATS:
        raise click.UsageError(f"--plot needs a file that ends in .png, .svg, .pdf or .jpg, not {path}.")
    return suffix


def plot_writer(path: Path, task: Task, outcomes: Sequence[Outcome]) -> Writer:
    def write(stream: BinaryIO) -> None:
        from matplotlib.backends.backend_pdf import PdfPages

        figures = (_figure(task, outcome, outcome.fit) for outcome in outcomes if outcome.fit is not None)
        if plot_format(path) != "pdf":
            next(figures).savefig(stream, format=plot_format(path), dpi=120)
            return
        with PdfPages(stream) as pages:
            for figure in figures:
                pages.savefig(figure)

    return write


def _figure(task: Task, outcome: Outcome, fit: Fit) -> Any:
    import matplotlib.pyplot as plt

    figure = task.figure(fit, outcome.future)
    plt.close(figure)  # It can still be saved, and pyplot does not hold every page of a PDF.
    figure.suptitle(printable(outcome.name)[:100], parse_math=False)
    return figure


def report_writer(title: str, outcomes: Sequence[Outcome], notes: Sequence[str]) -> Writer:
    from str_pipeline.report import single_file_report

    events = {outcome.name: outcome.events for outcome in outcomes if outcome.events is not None}
    status = [(one.name, "failed" if one.failure else "ok", one.failure) for one in outcomes]
    report = single_file_report(
        title=title,
        status=pd.DataFrame(status, columns=["unique_id", "status", "reason"]),
        anomalies=combined(events, keyed=True) if events else pd.DataFrame(),
        pages=((outcome.name, outcome.page) for outcome in outcomes if outcome.page),
        notes=notes,
    )
    return lambda stream: stream.write(report.encode(errors="replace"))


def model_writer(fit: Fit) -> Writer:
    text = yaml.safe_dump(fit.model.to_dict(), sort_keys=False, allow_unicode=True)
    return lambda stream: stream.write(text.encode())
