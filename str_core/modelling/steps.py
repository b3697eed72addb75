"""Giving the steps that a fit has found a term each."""

import numpy as np

from str_core.data.sample import Sample
from str_core.modelling.model import Trial
from str_core.terms.interventions import LevelShift
from str_core.terms.shocks import SAME_TIME


def steps_as_terms(trial: Trial, sample: Sample) -> tuple[list[LevelShift], list[str]]:
    """A `LevelShift` for each step among the trial's shocks, and a note that names them."""
    problem, ticks = trial.finish()[1], sample.rows.ticks
    starts = [shock.start for shock in problem.shocks if shock.kind == "step"]
    shifts = [
        LevelShift(sample.rows.when(int(np.argmax(np.abs(ticks - start) < SAME_TIME)))) for start in starts
    ]
    if not shifts:
        return [], []
    times = ", ".join(shift.label.removeprefix("level_shift_") for shift in shifts)
    return shifts, [f"Level shifts were detected at {times}. Their intervals take these times as known."]
