"""One run of `strd explain`, which names the slices of a file that are to blame for a departure."""

from pathlib import Path
from typing import Any

import str_core
from str_core.dimensions.hierarchy import describe
from str_pipeline.cli import inputs, session, tables
from str_pipeline.cli.exits import say
from str_pipeline.cli.files import check_destinations, write_all
from str_pipeline.cli.models import WINDOW_FLAGS, errors_in_command_terms, window_of


def run(given: dict[str, Any]) -> None:
    """Run the explain command. `given` holds the values of its options."""
    output = given["output"]
    table_format = tables.format_for(output, given["table_format"])
    check_destinations([output], list(map(Path, given["files"])))
    model = str_core.AutoModel(timezone=given["timezone"], per=given["per"])
    # Rows that differ only in a column that is not a key are parts of one leaf. They are left for `explain`
    # to sum, since the reader's sum would pass over a missing value, and so show a fall.
    repeats = given["repeats"] or ("keep" if given["id"] else None)
    table = inputs.read_series(given | {"repeats": repeats}, model)
    for name, reason in table.failures.items():
        say(f"Warning: {name!r} is left out: {reason}")
    if not table.keyed:
        raise str_core.InputError("The data is one series. Name the columns to slice by with --id.")

    start, end = window_of(given, dated=table.dated)
    if start is None:
        start = table.frame["ds"][table.frame["y"].notna()].max()
    with errors_in_command_terms(**WINDOW_FLAGS):
        causes = str_core.explain(table.frame, start, end, table.keys or "unique_id", per=model.per)
    causes["slice"] = [describe(list(one), tuple(one.values())) for one in causes["slice"]]
    write_all({output: tables.table_writer(causes.astype({"slice": str}), output, table_format)})
    if not given["quiet"]:
        if causes.empty:
            say("No slice stands out: nothing departed, or all departed alike.")
        session.tell_written(causes, output)
