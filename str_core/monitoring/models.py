"""The model that a live monitor fits, given the one that its user asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.estimators.least_squares import Squared
from str_core.modelling.automatic import AutoModel
from str_core.modelling.model import FittedModel, Model, Options, TrialFitter
from str_core.seasons.cycles import TWO_TURNS, period, turns_covered
from str_core.selection.reml import REML
from str_core.terms.base import Term
from str_core.terms.interventions import Intervention
from str_core.terms.smooth import Seasonal

# A fit takes eight weeks of sub-daily rows, or just over a year if it has holidays, and four years of slower
# rows.
SUB_DAILY_DAYS, HOLIDAY_DAYS, SLOWER_DAYS = 56, 400, 1461
FEWEST_ROWS, MOST_ROWS, UNDATED_ROWS = 150, 100_000, 1500
TURNS_OF_A_GIVEN_CYCLE = 3


def chooses_cycles(options: Options) -> bool:
    return isinstance(options, AutoModel) and options.periods is None


def window_rows(options: Options, rows: Rows) -> int:
    """How many of the latest observed rows a fit takes."""
    clock, terms = rows.clock, given_terms(options)
    cycles = [*getattr(options, "given_cycles", ()), *(term.whole_cycle for term in terms)]
    longest = max((period(cycle, clock) / clock.unit for cycle in cycles if cycle is not None), default=0)
    usual: float = UNDATED_ROWS
    if clock.has_calendar:
        has_holidays = getattr(options, "holidays", None) is not None or any(t.holiday_sources for t in terms)
        days = SLOWER_DAYS if not clock.is_sub_daily else HOLIDAY_DAYS if has_holidays else SUB_DAILY_DAYS
        usual = days / clock.step_days
    return round(min(max(usual, TURNS_OF_A_GIVEN_CYCLE * longest, FEWEST_ROWS), MOST_ROWS))


class _Repeating(AutoModel):
    """The automatic model without cycles that have yet to repeat, which would learn incidents as normal."""

    _fewest_turns = TWO_TURNS


@dataclass(frozen=True)
class _Steady(Options):
    """The automatic model, simplified so that it can be refitted often."""

    automatic: AutoModel
    before: Model | None
    """The previous model, if any. Its scale is kept, because the stored errors are on that scale."""

    @property
    def future_columns(self) -> tuple[str, ...]:
        return self.automatic.future_columns

    def for_sample(self, sample: Sample, estimate: TrialFitter) -> tuple[Model, list[str]]:
        automatic: AutoModel = _Repeating(**vars(self.automatic))
        if self.before is not None:
            # Flagged rows are left out by now, so shocks need no robust loss beside them.
            robust = False if automatic.robust is False else None
            transform = self.before.transform
            automatic = replace(automatic, robust=robust, multiplicative=None, transform=transform)
        if _is_additive(automatic, sample) or (self.before and automatic.family is None):
            automatic = replace(automatic, multiplicative=False)
        if sample.rows.clock.is_sub_daily:
            # Without a prior the trend is a plain smooth one.
            automatic = replace(automatic, criterion=automatic.criterion or REML())

        def simplified(model: Model) -> Model:
            growth = (self.before or model).growth
            return replace(_with_fixed_patterns(model, automatic, sample), growth=growth, calibrated=False)

        model, notes = automatic.for_sample(sample, lambda model: estimate(simplified(model)))
        return simplified(model), notes


def _is_additive(automatic: AutoModel, sample: Sample) -> bool:
    return sample.rows.clock.is_sub_daily and automatic.family is None and automatic.multiplicative is None


def _with_fixed_patterns(model: Model, automatic: AutoModel, sample: Sample) -> Model:
    """Sub-daily patterns are fixed within the window, since the level is followed and the window moves on.

    Letting them change would take most of a refit's time, and they would follow incidents.
    """
    if not sample.rows.clock.is_sub_daily:
        return model
    given = {term.label for term in automatic.effects}
    terms = [
        replace(term, knots=1, spacing=None)
        if isinstance(term, Seasonal) and term.label not in given
        else term
        for term in model.terms
    ]
    return replace(model, terms=terms)


def to_follow(options: Options, sample: Sample, model: Model) -> Options:
    """Return the `model` that a fit of the series has found, as far as a monitor of these rows can use it."""
    if model.exclude != options.exclude:
        model = replace(model, exclude=options.exclude)
    if isinstance(options, AutoModel):
        rows, given = sample.rows.take(~np.isnan(sample.values)), {term.label for term in options.effects}
        terms = [
            term
            for term in model.terms
            if term.label in given
            or not term.whole_cycle
            or turns_covered(term.whole_cycle, rows) >= TWO_TURNS
        ]
        growth = None if _is_additive(options, sample) else model.growth
        model = _with_fixed_patterns(replace(model, terms=terms, growth=growth), options, sample)
    return _within(model, sample)


def to_tune(options: Options, sample: Sample, before: Model | None) -> Options:
    """Return the model for a fit that searches the λs."""
    options = _within(options, sample)
    if isinstance(options, AutoModel):
        return _Steady(options, before, per=options.per)
    return options if before is None else replace(options, transform=before.transform)


def to_refit(options: Options, sample: Sample, before: Model, *, to_forecast: bool) -> Options:
    """The model for a refit at the previous λs. Flagged rows are left out, so it need not be robust."""
    if isinstance(options, AutoModel):
        before = replace(before, loss=Squared(), calibrated=to_forecast)
    return _within(before, sample)


def fittable(values: Floats, before: FittedModel) -> Floats:
    """Blank the values that the transform or family cannot take, so that they do not stop later fits."""
    if before.model.family is not None:
        return np.where(values >= 0, np.rint(values), np.nan)
    return np.where(np.isfinite(before.state.transform.forward(values)), values, np.nan)


def given_terms(options: Options) -> Sequence[Term]:
    return options.terms if isinstance(options, Model) else getattr(options, "effects", ())


def _within(options: Options, sample: Sample) -> Options:
    """Drop the interventions wholly before or after the rows, whose sizes cannot be estimated."""
    rows = sample.rows.take(~np.isnan(sample.values))

    def is_seen(term: Term) -> bool:
        return not isinstance(term, Intervention) or bool(np.ptp(term.shape(rows) * 1.0, axis=0).all())

    if isinstance(options, Model):
        return replace(options, terms=list(filter(is_seen, options.terms)))
    assert isinstance(options, AutoModel)
    return replace(options, effects=list(filter(is_seen, options.effects)))
