"""Says which stored files cannot be read, and what a run does without them."""

import zlib

from str_pipeline.alerting.ledger import DAMAGE_NOTICE, Ledger
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.run import Run
from str_pipeline.storage.formats import Damaged
from str_pipeline.storage.published import damaged_parts


def damaged_tables(run: Run) -> list[str]:
    """Check the parts of the previous run's tables, which this run would otherwise pass on."""
    return damaged_parts(run.store, run.previous_tables.values(), turn=zlib.crc32(run.id.encode()))


def damage_warnings(run: Run, tables: list[str]) -> list[str]:
    warnings, (files, lost) = [], run.previous.damage
    if files:
        warnings.append(
            f"The stored state is damaged in {some_of(files)}. "
            f"What it held is made afresh for: {some_of(sorted(lost)) or 'all series'}."
        )
    if tables:
        warnings.append(
            f"Published parts are missing or damaged: {some_of(tables)}. This run makes their rows afresh, "
            "except for past forecasts, which are lost."
        )
    try:
        Ledger.read(run.store)
    except Damaged:
        warnings.append(DAMAGE_NOTICE)
    return warnings
