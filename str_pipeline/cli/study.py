"""`strd study`, and what it shares with the ready-made studies of `strd bench`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from str_pipeline.cli import flags
from str_pipeline.cli.exits import Failure, printable, say
from str_pipeline.cli.operate import show_messages

if TYPE_CHECKING:
    from str_pipeline.bench.study.assets import Layout
    from str_pipeline.bench.study.spec import Study

compute_options = flags.stacked(
    flags.compute_flags, click.option("--address", metavar="URL", help="A Dask scheduler.")
)


@click.command()
@click.argument("file", type=flags.EXISTING_FILE)
@click.option(
    "-o", "--output", type=click.Path(file_okay=False, path_type=Path), help="In place of the file's."
)
@compute_options
@click.option("--strict", is_flag=True, help="Exit with status 4 if a fit failed or a method got worse.")
def study(file: Path, output: Path | None, strict: bool, **compute: Any) -> None:
    """Compare methods on your own data and scenarios.

    FILE names the data and the methods, for decomposition, forecasting, seasonal adjustment and detection.
    It runs the Python files that it names, so use only one that you trust. Finished fits are kept, so the
    same command resumes, and one more method costs only its own fits. The tables are printed as Markdown.

    \b
    Example of a file:
      output: results
      forecasting:
        data: [{path: sales.csv, horizon: 12}]
        origins: 3
        methods: [str, seasonal-naive, "mine.py:drift"]
    """
    from str_pipeline.bench.study.assets import layout_of
    from str_pipeline.bench.study.spec import load_study

    loaded = load_study(file)
    chosen = loaded.compute.model_copy(update={key: value for key, value in compute.items() if value})
    loaded = loaded.model_copy(update={"compute": chosen, "output": output or loaded.output})
    if not run_study(layout_of(file, list(loaded.tasks)), loaded, must_finish=strict) and strict:
        raise Failure("A method is worse than in the last run.")


def run_study(layout: "Layout", study: "Study", must_finish: bool = False) -> bool:
    """Run a study and print its report. Returns whether its checks passed."""
    show_messages(logging.INFO)
    passed = layout.run(study)
    print_report(study.output / f"{layout.page}.html")
    for section in study.tasks:
        table = layout.load(study, section)
        if table["seconds"].isna().all():
            raise Failure(f"Every fit of {section} failed. The report lists the reasons.")
        if must_finish and (failed := table["failure"].count()):
            raise Failure(f"{failed:,} of the fits of {section} failed. The report lists the reasons.")
    return passed


def print_report(page: Path) -> None:
    click.echo(printable(page.with_suffix(".md").read_text(encoding="utf-8")))
    say(f"Report: {page.absolute()}")
