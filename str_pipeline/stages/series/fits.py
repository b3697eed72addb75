"""A series' one model: searched, refitted at its stored λs, or taken as it was stored."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from str_core import AutoModel, Fit, InputError, Model, __version__
from str_core.base.arrays import runs_of
from str_core.data.transforms import Transform
from str_core.dimensions.borrowing import Lender, Loan, loan_for
from str_core.formats import saved_fits
from str_pipeline.fleet.engine import TransientError
from str_pipeline.report.contents import MOST_ROWS
from str_pipeline.report.encoding import pack_portrait
from str_pipeline.report.portrait import USUAL_LEVEL, portrait_of
from str_pipeline.stages.planning import rows_between_refits
from str_pipeline.stages.series.outlook import Outlook
from str_pipeline.stages.series.task import Settings, Task

UNUSABLE = "the stored fit could not be used"
LENDERS_KEPT_OPEN = 8


@dataclass(frozen=True)
class Current:
    """The fit that a run works with.

    Attributes:
        task: With the action that was really taken.
        fit: None between refits, where the outlook stands in for it.
        fields: Those of the record that this has changed.
        loan: The patterns that it borrows, if it is short.
    """

    task: Task
    fit: Fit | None
    outlook: Outlook
    fields: dict[str, Any]
    loan: Loan | None = None

    @property
    def unseen(self) -> slice:
        """The task's rows that came after the fit."""
        task = self.task
        if task.job.is_between_refits:
            return slice(int(task.at.searchsorted(task.before.fit_last, side="right")), None)
        return slice(task.before.fit_rows if task.job.action == "scored" else task.job.rows, None)


def current(task: Task) -> Current:
    """Do as little as the job's action allows."""
    job, before = task.job, task.before
    if job.is_between_refits and before.fit is None:
        return Current(task, None, Outlook.load(before.outlook), {})
    if job.action == "tuned":
        return _newly_fitted(task, search(task.settings, _model_for(task), task.rows))
    try:
        if job.action == "refitted":
            return _newly_fitted(task, refit(saved_fits.model_in(before.fit or b""), task))
        fit = Fit.from_bytes(before.fit or b"")
    except InputError:  # Such as a term whose rows have left the source. A new search may do without it.
        return current(task.instead("tuned", UNUSABLE))
    if before.outlook and (before.settings, before.settled_count) == (job.settings, job.settled_count):
        return Current(task, fit, Outlook.load(before.outlook), {})
    return _described(task, fit, {})


def search(settings: Settings, model: Model | AutoModel, rows: pd.DataFrame) -> Fit:
    return model.fit(rows, time="ds", value="y", progress=_time_limit(settings))


def refit(model: Model, task: Task) -> Fit:
    if model.transform is not None:
        model = replace(model, exclude=_model_for(task).exclude)
    return model.fit(task.rows, time="ds", value="y")


def model_of(settings: Settings, name: str) -> Model | AutoModel:
    return _excluding(settings.model, settings.monitoring.masks(name))


def _model_for(task: Task) -> Model | AutoModel:
    """It also leaves out the values that the transform cannot take, such as 0 under the logarithm.

    In a first fit they show that the transform is wrong. Later they are incidents, and the watch must go on.
    """
    model = model_of(task.settings, task.job.unique_id)
    if model.transform is None or not task.before.fit_rows:
        return model
    is_outside = ~np.isnan(task.y) & ~np.isfinite(Transform.named(model.transform).forward(task.y))
    windows = [(task.stamps[first], task.stamps[stop - 1]) for first, stop in runs_of(is_outside)]
    return _excluding(model, windows)


def _excluding(model: Model | AutoModel, windows: Sequence[tuple[Any, Any]]) -> Model | AutoModel:
    return replace(model, exclude=(*model.exclude, *windows)) if windows else model


def errors_of_replaced_fit(task: Task, fewest: int) -> np.ndarray:
    """The stored fit's errors in the rows since, unless those are too few or outnumber its own."""
    before = task.before
    later = task.at > before.fit_last
    if task.job.action == "refitted" and fewest <= later.sum() <= before.fit_rows:
        with suppress(InputError):
            state = Fit.from_bytes(before.fit or b"").state
            return state.table(USUAL_LEVEL, "fit", task.rows[later]).columns["remainder"]
    return np.zeros(0)


def _newly_fitted(task: Task, fit: Fit) -> Current:
    job = task.job
    fields: dict[str, Any] = {
        "fit": saved_fits.encode(fit.fitted_model),
        "fit_model": job.model,
        "fit_release": __version__,
    }
    fields |= {"fit_rows": job.rows, "fit_hash": job.history_hash, "fit_last": job.last}
    if job.action == "tuned":
        fields |= {"tuned_rows": job.rows, "tuned_last": job.last}
    loan = _loan(task, fit)
    return replace(_described(task, fit, fields | {"borrows": bool(loan)}), loan=loan)


def _loan(task: Task, fit: Fit) -> Loan | None:
    if not task.lenders:
        return None
    # The stored fit tells the scale of the components, so the loan must not choose another Box-Cox power.
    model = replace(_model_for(task), transform=fit.model.transform)
    return loan_for(model, fit.state, [_lender(*saved) for saved in task.lenders])


@lru_cache(maxsize=LENDERS_KEPT_OPEN)
def _lender(name: str, fit: bytes) -> Lender:
    return Lender(name, saved_fits.decode(fit).state)


def _described(task: Task, fit: Fit, fields: dict[str, Any]) -> Current:
    """Diagnose the fit. Until the next one, runs use what this stores."""
    job, recent = task.job, task.stamps[task.recent]
    steps_ahead = (
        max(2 * rows_between_refits(job.unique_id, job.rows), len(recent)) if job.settled_count else 0
    )
    outlook = Outlook.of(fit, recent, steps_ahead)
    portrait = portrait_of(fit, with_outline=bool(job.settled_count) or job.rows > MOST_ROWS)
    return Current(
        task, fit, outlook, fields | {"outlook": outlook.saved(), "portrait": pack_portrait(portrait)}
    )


def _time_limit(settings: Settings) -> Callable[..., None]:
    deadline = time.monotonic() + settings.max_search_time.total_seconds()

    def watch_the_clock(*_: float) -> None:
        if time.monotonic() > deadline:
            raise TransientError(
                f"Its search took longer than compute.max_search_time ({settings.max_search_time})."
            )

    return watch_the_clock
