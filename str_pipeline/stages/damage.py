"""Finds stored files that cannot be read, so that a run can do without them and say so."""

from typing import NamedTuple

from str_pipeline.alerting.ledger import DAMAGE_NOTICE, Ledger
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.run import Run
from str_pipeline.storage.formats import Damaged


class Damage(NamedTuple):
    lost: set[str]
    """The series whose stored records are gone."""
    warnings: list[str]


def find_damage(run: Run) -> Damage:
    damage = Damage(set(), [])
    for state in (run.previous, run.previously_absent):
        files, lost = state.find_damage()
        damage.lost.update(lost)
        if files:
            damage.warnings.append(
                f"The stored state is damaged in {some_of(files)}. "
                f"Series that are fitted afresh: {some_of(sorted(lost)) or 'all that it held'}."
            )
    try:
        Ledger.read(run.store)
    except Damaged:
        damage.warnings.append(DAMAGE_NOTICE)
    return damage
