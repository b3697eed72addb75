"""The whole state of a live monitor, and how new rows update it."""

from dataclasses import dataclass, replace

import numpy as np

from str_core.base.arrays import Bools
from str_core.data.sample import Sample
from str_core.modelling.model import Options
from str_core.modelling.preparation import included_weights
from str_core.monitoring.epoch import Epoch
from str_core.monitoring.events import find_events
from str_core.monitoring.journal import Batch, Journal, stamps_at
from str_core.monitoring.learning import first_epoch, matured, next_epoch
from str_core.monitoring.material import Marked
from str_core.monitoring.register import Register
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.tracker import Tracker
from str_core.selection.log import Progress


@dataclass
class Stream:
    options: Options
    sensitivity: Sensitivity
    revisable: int
    """The number of latest observed rows that may be revised, or have late rows inserted among them."""
    epochs: list[Epoch]
    """The epochs in which a revision may still fall, ending with the present one."""
    journal: Journal
    tracker: Tracker
    seen: int
    register: Register

    @classmethod
    def start(
        cls,
        options: Options,
        history: Sample,
        sensitivity: Sensitivity,
        revision_window: float | str | None,
        progress: Progress | None,
    ) -> "Stream":
        epoch, batch = first_epoch(options, history, progress)
        clock = history.rows.clock
        sensitivity.least_steps(clock)
        revisable = epoch.calibration.spans.refit
        if revision_window is not None:
            revisable = int(np.ceil(clock.duration(revision_window, "revision_window")))
        tracker = epoch.tracker.copy()
        journal = epoch.score(batch, None, tracker, _excluded(options, epoch, batch), sensitivity)
        register = Register(float(np.nextafter(batch.at[-1], np.inf)))
        stream = cls(
            options, sensitivity, revisable, [epoch], journal, tracker, len(journal.observed), register
        )
        stream.note_events()
        return stream

    @property
    def final_until(self) -> float:
        """The position of the last row that can no longer be revised."""
        older = self.journal.observed[: -self.revisable]
        edge = (
            self.journal.rows.at[older[-1]] if len(older) else np.nextafter(self.journal.rows.at[0], -np.inf)
        )
        return max(float(edge), self.epochs[0].schedule.after)

    def absorb(self, batch: Batch) -> tuple[Journal, Bools]:
        """Take in rows at distinct times.

        Return a journal that holds them, and a mask of those that came too late.
        """
        if batch.at[0] > self.journal.rows.at[-1]:
            return self._advance(batch), np.zeros(len(batch.at), dtype=bool)
        known = self.journal.rows.find(batch.at)
        changed = (known < 0) | ~batch.equals(self.journal.rows.take(known))
        too_late = changed & (batch.at <= self.final_until)
        fresh = batch.take(changed & ~too_late)
        if len(fresh.at) and fresh.at[0] <= self.journal.rows.at[-1]:
            fresh = self._rewind(fresh)
        kept = self.journal
        return Journal.joined([kept, self._advance(fresh)]) if len(fresh.at) else kept, too_late

    def refit_next(self) -> None:
        """Make the next observed row start a new epoch."""
        schedule = self.epochs[-1].schedule
        self.epochs[-1] = replace(
            self.epochs[-1], schedule=schedule._replace(due=min(schedule.due, self.seen))
        )

    def note_events(self) -> None:
        rows, fitted = self.journal.rows, self.epochs[-1].fitted.state.sample.rows
        stamps, least = stamps_at(rows.at, fitted.stamps.dtype), self.sensitivity.least_steps(fitted.clock)
        found = find_events(self.journal.scores, stamps, fitted.clock, least, starts_on_time=False)
        self.register.revise(found, float(rows.at[0]), self.epochs[0].schedule.after)

    def marked(self) -> Marked:
        self.note_events()
        at = self.journal.rows.at
        marked = Marked(np.zeros(len(at), dtype=bool), np.zeros(len(at), dtype=bool))
        for event, state, mark in self.register.entries.values():
            if mark and state != "withdrawn":
                getattr(marked, mark)[(at >= event.start) & (at <= event.end)] = True
        return marked

    def _rewind(self, revisions: Batch) -> Batch:
        """Go back to the start of the first revision's epoch.

        Return the rows since then, with the revisions.
        """
        self.note_events()
        self.register.listed_from = min(self.register.listed_from, float(revisions.at[0]))
        self.epochs = [epoch for epoch in self.epochs if epoch.schedule.after < revisions.at[0]]
        epoch, rows = self.epochs[-1], self.journal.rows
        again = rows.take((rows.at > epoch.schedule.after) & ~np.isin(rows.at, revisions.at))
        again = again.followed_by(revisions)
        self.journal = self.journal.until(epoch.schedule.after)
        self.tracker, self.seen = epoch.tracker.copy(), epoch.schedule.seen
        return again.take(np.argsort(again.at, kind="stable"))

    def _advance(self, batch: Batch) -> Journal:
        """Score rows that follow all known ones.

        The first observed row beyond a full epoch starts a new one.
        """
        scored: list[Journal] = []
        while len(batch.at):
            epoch = self.epochs[-1]
            beyond = np.flatnonzero(~np.isnan(batch.values))[max(epoch.schedule.due - self.seen, 0) :]
            end = int(beyond[0]) if len(beyond) else len(batch.at)
            if end == 0:
                self._start_epoch()
                continue
            part, batch = batch.take(slice(end)), batch.take(slice(end, None))
            past = self.journal if len(self.journal.rows.at) else None
            barred = _excluded(self.options, epoch, part)
            scored.append(epoch.score(part, past, self.tracker, barred, self.sensitivity))
            self.journal = Journal.joined([self.journal, scored[-1]])
            self.seen += len(scored[-1].observed)
        return Journal.joined(scored)

    def _start_epoch(self) -> None:
        marked, rows = self.marked(), self.journal.rows
        if (epoch := matured(self.options, self.epochs[-1], self.journal)) is None:
            epoch = next_epoch(self.options, self.epochs[-1], self.journal, self.tracker, marked)
        else:
            # The scores that were reported stay, but the lessons are recomputed under the new model.
            tracker, barred = epoch.tracker.copy(), _excluded(self.options, epoch, rows) | marked.incident
            lessons = epoch.score(rows, None, tracker, barred, self.sensitivity).lessons
            self.journal = self.journal._replace(lessons=lessons)
            due = self.seen + epoch.schedule.due - epoch.schedule.tuned
            schedule = epoch.schedule._replace(after=float(rows.at[-1]), seen=self.seen, due=due)
            epoch = replace(epoch, tracker=tracker, schedule=schedule)
        self.tracker, final = epoch.tracker.copy(), self.final_until
        self.epochs.append(epoch)
        while self.epochs[1:] and self.epochs[1].schedule.after <= final:
            del self.epochs[0]
        needed = self.journal.until(self.epochs[0].schedule.after).observed[-epoch.schedule.window :]
        self.journal = self.journal.take(slice(needed[0] if len(needed) else 0, None))


def _excluded(options: Options, epoch: Epoch, batch: Batch) -> Bools:
    if not (options.exclude or options.weights):
        return np.zeros(len(batch.at), dtype=bool)
    rows = epoch.rows_of(batch)
    return included_weights(options, Sample(rows.stamps, rows, np.zeros(len(rows)))) == 0
