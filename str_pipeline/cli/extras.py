"""What a command writes besides its table: a plot, a report and the tuned model."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click
import pandas as pd
import yaml

from str_core import Fit
from str_pipeline.cli.exits import printable
from str_pipeline.cli.files import Writer
from str_pipeline.cli.tasks import Outcome, Task
from str_pipeline.fleet.tables import combined
from str_pipeline.reading.table import as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PLOT_PAGES = 100
_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def plot_format(path: Path) -> str:
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in _PLOT_FORMATS:
        raise click.UsageError(f"--plot needs a file that ends in .png, .svg, .pdf or .jpg, not {path}.")
    return suffix


def plot_writer(path: Path, task: Task, outcomes: Sequence[Outcome]) -> Writer:
    figures = ((task.figure(one.fit, one.future), one.name) for one in outcomes if one.fit is not None)
    return figures_writer(path, figures)


def figures_writer(path: Path, figures: Iterator[tuple["Figure", str]]) -> Writer:
    """Return a writer of titled figures. A PDF gets a page for each, and an image only the first."""

    def write(stream: BinaryIO) -> None:
        from matplotlib.backends.backend_pdf import PdfPages

        if plot_format(path) != "pdf":
            _titled(*next(figures)).savefig(stream, format=plot_format(path), dpi=120)
            return
        with PdfPages(stream) as pages:
            for figure, title in figures:
                pages.savefig(_titled(figure, title))

    return write


def _titled(figure: "Figure", title: str) -> "Figure":
    import matplotlib.pyplot as plt

    plt.close(figure)  # It can still be saved, and pyplot does not hold every page of a PDF.
    figure.suptitle(printable(title)[:100], parse_math=False)
    return figure


def report_writer(
    title: str, outcomes: Sequence[Outcome], notes: Sequence[str], keys: Sequence[str]
) -> Writer:
    from str_pipeline.report import single_file_report

    events = {outcome.name: outcome.events for outcome in outcomes if outcome.events is not None}
    status = [
        (one.name, as_typed(one.name, keys), "failed" if one.failure else "ok", one.failure)
        for one in outcomes
    ]
    report = single_file_report(
        title=title,
        status=pd.DataFrame(status, columns=["unique_id", "name", "status", "reason"]),
        anomalies=combined(events, keyed=True) if events else pd.DataFrame(),
        pages=((outcome.name, outcome.page) for outcome in outcomes if outcome.page),
        notes=notes,
    )
    return lambda stream: stream.write(report.encode(errors="replace"))


def model_writer(fit: Fit) -> Writer:
    text = yaml.safe_dump(fit.model.to_dict(), sort_keys=False, allow_unicode=True)
    return lambda stream: stream.write(text.encode())
