"""`strd init`."""

from pathlib import Path
from typing import Any

import click

from str_pipeline.cli import flags
from str_pipeline.cli.exits import say
from str_pipeline.cli.files import STANDARD_OUTPUT, check_destinations, write_all


@click.command(cls=flags.SectionedCommand)
@click.argument("file", type=flags.FILE)
@click.option(
    "-o",
    "--output",
    type=flags.FILE,
    help="By default NAME.yaml in the current folder; - is standard output.",
)
@click.option("--name", metavar="NAME", help="The pipeline's name. By default, from the data file's.")
@click.option("--horizon", type=click.IntRange(1), metavar="N", help="Also forecast this many steps.")
@click.option("--force", is_flag=True, help="Replace a pipeline file that exists.")
@flags.column_flags
@flags.model_flags
@flags.reading_flags
def init(
    file: Path, output: Path | None, name: str | None, horizon: int | None, force: bool, **given: Any
) -> None:
    """Write a commented pipeline file for a data file.

    It reads FILE as `strd decompose` would, and records the columns that it found.

    \b
    Examples:
      strd init sales.csv && strd run sales.yaml
      strd init load.csv --id site --holidays DE --horizon 48 -o etl/load.yaml
    """
    from str_pipeline.cli import inputs, models, template

    if file == STANDARD_OUTPUT:
        raise click.UsageError("A pipeline reads its file again on every run, so it needs a path.")
    name = name or template.name_for(file)
    output = output or Path(f"{name}.yaml")
    if output.is_file() and not force:
        raise click.UsageError(f"{output} exists. Give --force to replace it, or -o for another name.")
    check_destinations([output], [file])
    model = models.build_model(models.plain_model(given), robust=True)
    table = inputs.read_series(given | {"files": [str(file)], "resample": None, "quiet": False}, model)
    for series, reason in table.failures.items():
        say(f"Warning: {series!r} will fail: {reason}")
    plain = models.plain_model(given, dated=table.dated)
    plain.pop("per", None)  # It is written as `source.per`.
    text = template.pipeline_text(name, file, output.parent, table, plain, horizon)
    write_all({output: lambda stream: stream.write(text.encode())})
    if output != STANDARD_OUTPUT:
        say(f"Wrote {output}. Run it once with `strd run`, or on a schedule with `strd serve`.")
