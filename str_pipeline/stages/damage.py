"""Says which stored files cannot be read, and what a run does without them."""

from str_pipeline.alerting.ledger import DAMAGE_NOTICE, Ledger
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.run import Run
from str_pipeline.storage.formats import Damaged


def damage_warnings(run: Run) -> list[str]:
    warnings, (files, lost) = [], run.previous.damage
    if files:
        warnings.append(
            f"The stored state is damaged in {some_of(files)}. "
            f"What it held is made afresh for: {some_of(sorted(lost)) or 'all series'}."
        )
    try:
        Ledger.read(run.store)
    except Damaged:
        warnings.append(DAMAGE_NOTICE)
    return warnings
