"""The whole state of a live monitor, and how new rows update it."""

from dataclasses import dataclass, replace

import numpy as np

from str_core.base.arrays import Bools
from str_core.data.sample import Sample
from str_core.modelling.model import FittedModel
from str_core.monitoring.clock_changes import DAYS_OF_A_MOVE, Move, find_move
from str_core.monitoring.detector import Detector
from str_core.monitoring.epoch import Epoch, Settings
from str_core.monitoring.events import find_events
from str_core.monitoring.journal import Batch, Journal, stamps_at
from str_core.monitoring.refitting import first_epoch, next_epoch, outgrown, refit
from str_core.monitoring.register import Register
from str_core.monitoring.settings import require_span
from str_core.monitoring.training import Marked, TrainingRows
from str_core.selection.log import Progress


@dataclass
class Stream:
    settings: Settings
    revisable: int
    """The number of latest observed rows that may be revised, or have late rows inserted among them."""
    epochs: list[Epoch]
    """The epochs in which a revision may still fall, ending with the present one."""
    journal: Journal
    detector: Detector
    seen: int
    register: Register
    has_only_grown: bool = False
    """Whether, since it was loaded, it has done nothing but score further rows in the same epoch."""

    @classmethod
    def start(
        cls,
        settings: Settings,
        history: Sample,
        revision_window: float | str | None,
        progress: Progress | None = None,
        source: FittedModel | None = None,
    ) -> "Stream":
        if revision_window is not None:
            require_span(revision_window, "revision_window")
        epoch, journal, detector = first_epoch(settings, history, progress, source)
        revisable = epoch.calibration.spans.refit
        if revision_window is not None:
            revisable = int(np.ceil(epoch.clock.duration(revision_window, "revision_window")))
        register = Register(float(np.nextafter(journal.rows.at[-1], np.inf)))
        stream = cls(settings, revisable, [epoch], journal, detector, len(journal.observed), register)
        stream.note_events()
        return stream

    @property
    def epoch(self) -> Epoch:
        return self.epochs[-1]

    @property
    def final_until(self) -> float:
        """The position of the last row that can no longer be revised."""
        at, older = self.journal.rows.at, self.journal.observed[: -self.revisable]
        edge = at[older[-1]] if len(older) else np.nextafter(at[0], -np.inf)
        return max(float(edge), self.epochs[0].schedule.after)

    def copy(self) -> "Stream":
        register = self.register.copy()
        return replace(self, epochs=list(self.epochs), detector=self.detector.copy(), register=register)

    def absorb(self, batch: Batch) -> tuple[Journal, Bools]:
        """Take in rows at distinct times. Return a journal that holds them, and which came too late."""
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

    def current_fit(self, *, with_open_event: bool = False) -> FittedModel:
        """The model at its present λs, on all the rows that it may learn from now.

        `with_open_event` adds the rows of a departure that is under way, for the search for shocks to weigh.
        """
        training = TrainingRows.of(self.epoch, self.journal, self.detector, self.marked())
        if with_open_event and (departure := self.detector.departure):
            is_open = training.past.scores.steps >= departure.onset
            values = np.where(is_open, training.past.rows.values, training.values)
            training = training._replace(values=values, taught=training.taught | is_open)
        return refit(self.settings.options, self.epoch, training, "forecast")

    def refit_next(self) -> None:
        """Make the next observed row start a new epoch."""
        self.has_only_grown = False
        schedule = self.epoch.schedule
        self.epochs[-1] = replace(self.epoch, schedule=schedule._replace(due=min(schedule.due, self.seen)))

    def note_events(self) -> None:
        at, clock = self.journal.rows.at, self.epoch.clock
        stamps, least = stamps_at(at, self.epoch.stamp_type), self.settings.sensitivity.least_steps(clock)
        found = find_events(self.journal.scores, stamps, clock, least, starts_on_time=False)
        self.register.revise(found, float(at[0]), self.epochs[0].schedule.after)

    def marked(self) -> Marked:
        self.note_events()
        at = self.journal.rows.at
        marked = Marked(np.zeros(len(at), dtype=bool), np.zeros(len(at), dtype=bool))
        for event, state, mark, _ in self.register.entries.values():
            if mark and state != "withdrawn":
                getattr(marked, mark)[(at >= event.start) & (at <= event.end)] = True
        return marked

    def _rewind(self, revisions: Batch) -> Batch:
        """Go back to the start of the first revision's epoch, and return the rows since then as revised."""
        self.note_events()
        self.has_only_grown = False
        self.register.listed_from = min(self.register.listed_from, float(revisions.at[0]))
        self.epochs = [epoch for epoch in self.epochs if epoch.schedule.after < revisions.at[0]]
        epoch, rows = self.epoch, self.journal.rows
        # A move that these rows showed will be found in them again.
        if moves := [move for move in epoch.moves if move.noticed > epoch.schedule.after]:
            self.epochs[-1] = replace(epoch, moves=epoch.moves[: -len(moves)])
        again = rows.take((rows.at > epoch.schedule.after) & ~np.isin(rows.at, revisions.at))
        again = again.followed_by(revisions)
        self.journal = self.journal.until(epoch.schedule.after)
        self.detector, self.seen = epoch.detector.copy(), epoch.schedule.seen
        return again.take(np.argsort(again.at, kind="stable"))

    def _advance(self, batch: Batch) -> Journal:
        """Score rows that follow all known ones. The first observed row beyond an epoch starts the next."""
        scored: list[Journal] = []
        while len(batch.at):
            epoch = self.epoch
            beyond = np.flatnonzero(~np.isnan(batch.values))[max(epoch.schedule.due - self.seen, 0) :]
            end = int(beyond[0]) if len(beyond) else len(batch.at)
            if batch.at[0] <= epoch.history_end:
                end = int(batch.at.searchsorted(epoch.history_end, side="right"))
            elif end == 0:
                self._start_epoch()
                continue
            part, batch = batch.take(slice(end)), batch.take(slice(end, None))
            past, detector = self.journal if len(self.journal.rows.at) else None, self.detector.copy()
            journal = epoch.score(part, past, self.detector, self.settings)
            if move := self._move(journal):
                batch = part.take(part.at > move.noticed).followed_by(batch)
                part, self.detector = part.take(part.at <= move.noticed), detector
                journal = epoch.score(part, past, detector, self.settings)
            scored.append(journal)
            self.journal = Journal.joined([self.journal, journal])
            self.seen += len(journal.observed)
            if move:
                self.epochs[-1] = replace(epoch, moves=(*epoch.moves, move))
                self.refit_next()
        return Journal.joined(scored)

    def _move(self, new: Journal) -> Move | None:
        """Look whether these new rows show that the daily pattern has moved with the clocks."""
        epoch, old = self.epoch, self.journal
        day, moves = epoch.calibration.spans.block, epoch.moves
        if not epoch.clock.is_sub_daily or epoch.warm_up or new.rows.at[0] <= epoch.history_end:
            return None
        # The rows before the last move were expected to have the pattern of that time.
        since = old.rows.at.searchsorted(moves[-1].noticed, side="right") if moves else 0
        latest = slice(max(len(old.rows.at) - DAYS_OF_A_MOVE * day, since), None)
        columns = [(*one.rows[:2], one.residuals.expected, one.residuals.unit) for one in (old, new)]
        at, values, expected, unit = (np.append(one[latest], own) for one, own in zip(*columns, strict=True))
        return find_move(at, epoch.scale.forward(values), expected, unit, day, len(new.rows.at))

    def _start_epoch(self) -> None:
        self.has_only_grown = False
        marked, epoch, detector = self.marked(), self.epoch, self.detector
        if departure := detector.departure:
            under_way, spans = self.journal.scores.steps >= departure.onset, epoch.calibration.spans
            departure.is_incident |= bool(marked.incident[under_way].any())
            is_normal = marked.normal[under_way].any()
            if is_normal and (shift := departure.new_level(epoch.scale, spans, patience=0)):
                detector.accept(shift, spans)
                shifts = self.journal.scores.shift.copy()
                shifts[self.journal.observed[-1]] = 1
                self.journal = self.journal._replace(scores=self.journal.scores._replace(shift=shifts))
        # A history that ends in an incident would hide it, so the warm-up waits for its end.
        if not detector.departure and (
            grown := outgrown(self.settings, epoch, self.journal, detector, marked)
        ):
            epoch, self.journal = grown
        else:
            epoch = next_epoch(self.settings.options, epoch, self.journal, detector, marked)
        self.detector, final = epoch.detector.copy(), self.final_until
        self.epochs.append(epoch)
        while self.epochs[1:] and self.epochs[1].schedule.after <= final:
            del self.epochs[0]
        needed = self.journal.until(self.epochs[0].schedule.after).observed[-epoch.schedule.window :]
        self.journal = self.journal.take(slice(needed[0] if len(needed) else 0, None))
