"""`strd replay`."""

from pathlib import Path
from typing import Any

import click

from str_pipeline.base.backends import BACKENDS
from str_pipeline.cli.operate import PIPELINE_FILE


@click.command()
@click.argument("pipeline", type=PIPELINE_FILE)
@click.option(
    "--series", "pattern", metavar="PATTERN", default="*", help="Replay only these, such as 'eu/*'."
)
@click.option(
    "--warm-up",
    type=click.IntRange(3),
    metavar="ROWS",
    help="The rows to learn from first. By default a week's, at least 28, and at most half.",
)
@click.option("--json", "as_json", is_flag=True, help="Write the events and the rates as JSON.")
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write an HTML report to this file.",
)
@click.option("--compute", "backend", type=click.Choice(BACKENDS), help="Where to replay.")
@click.option("--workers", type=click.IntRange(1), help="Number of worker processes.")
def replay(pipeline: Path, **options: Any) -> None:
    """Show what a pipeline would have paged over its own history.

    Each series goes through a live monitor with the file's settings, and again at other sensitivities.
    Nothing is sent, and nothing is stored in the pipeline's output.

    \b
    Examples:
      strd replay demand.yaml
      strd replay demand.yaml --series 'eu/*' --report replay.html
    """
    from str_pipeline.cli import replaying
    from str_pipeline.spec import load_spec

    spec = load_spec(pipeline)
    spec.redactor().guard(lambda: replaying.run(spec, pipeline, **options))
