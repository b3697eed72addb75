"""The automatic model. It only chooses terms: the result is a `Model` to print, edit and fit again."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Literal

import numpy as np

from str_core.base.errors import InputError
from str_core.base.keywords import from_arguments
from str_core.base.threads import single_threaded
from str_core.data.bounds import Bounds, are_sparse_counts
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.estimators.base import Loss
from str_core.estimators.least_squares import Squared
from str_core.estimators.reweighted import Bisquare, Huber
from str_core.modelling.calendars import with_calendar_patterns
from str_core.modelling.countries import likeliest_country
from str_core.modelling.default_cycles import first_turn_spacing, supported_cycles
from str_core.modelling.delays import has_near_copy
from str_core.modelling.estimation import trial_fitter
from str_core.modelling.growth import chosen_growth, is_alike, plainest_trial
from str_core.modelling.holiday_weekdays import with_holiday_weekdays
from str_core.modelling.model import Model, Options, Trial, TrialFitter
from str_core.modelling.month_effects import with_month_effects
from str_core.modelling.periods import found_cycles
from str_core.modelling.preparation import included_weights
from str_core.modelling.steps import steps_as_terms
from str_core.remainders.autoregressive import AR, usual_remainder
from str_core.remainders.base import Independent, Remainder
from str_core.seasons import cycles
from str_core.seasons.cycles import Cycle, WorkingDays
from str_core.seasons.holidays import HolidaySource, as_source, source_columns, with_days_off
from str_core.seasons.hours import differs_within_hour
from str_core.terms.base import Term
from str_core.terms.categorical import Categorical, holds_labels
from str_core.terms.covariates import StaticCovariate
from str_core.terms.holidays import Holidays
from str_core.terms.smooth import Seasonal, Trend
from str_core.terms.wandering import WanderingTrend

AUTO = "auto"
# The trend's smallest bandwidth, in turns of the longest cycle. A more flexible trend would absorb part of
# that cycle.
TREND_BANDWIDTH = 0.075
STRAY_DISTANCE = 5
FEWEST_ROWS = 3
# With fewer rows, the robust scale is too uncertain to reject any row outright.
FEWEST_ROWS_TO_REJECT = 12


@dataclass(frozen=True)
class AutoModel(Options, kind="automatic"):
    """The automatic model: a trend, a seasonal component for each cycle, and an autoregressive remainder.

    It chooses a `Model` from the timestamps and from trial fits, which show whether the seasons grow with the
    level and whether the calendar has sharp peaks. Its parameters are also the options of `decompose`,
    `decompose_many`, `backtest` and `Monitor`. It is a frozen dataclass, whose `kind` in plain data is
    "automatic".

    Parameters
    ----------
    periods : list of cycles or "auto", optional
        The seasonal cycles. Each is "hour", "day", "week", "month", "quarter", "year", a duration like
        "12h25min", a number, a `WorkingDays` or a `CustomCycle`. A number counts rows of the cadence, or the
        units of a numeric time column. `[]` fits a trend alone, and "auto" finds the cycles in the data, with
        or without dates. The default is the day, week and year, and also the hour, the month, `TradingDays`
        and `Easter` if the data shows them. A cycle is left out unless one turn holds two rows and the data
        covers a whole turn.
    covariates : list of str or terms
        Columns that explain the series, or terms such as `SmoothCovariate`. A numeric column gets one
        coefficient, and a delay if the data shows one. A column of text becomes a `Categorical`.
    effects : list of terms
        Further terms, such as `Easter()` or `LevelShift("2020-03-16")`.
    holidays : str or list of dates, optional
        A code of the `holidays` package ("US", "AU-VIC", "NYSE"), a list of dates, or a column of flags or
        names. Text that is a valid code is read as one. "auto" finds the country whose holidays explain the
        data best, if any do, and names it in `Fit.warnings`. A code gives the public holidays and the other
        days on which that country stops, such as Sweden's Christmas Eve. To choose the package's categories
        yourself, list them after a colon: "SE:public" or "AT:public+bank".
    ar : int, optional
        The order of the autoregressive remainder, or 0 for an independent one. The default is 1. It is 0
        below 20 observed times, if over a tenth of the rows repeat a time, and under cross-validation.
    robust : bool, optional
        By default the fit looks for shocks, so that they bend neither the seasons nor the forecasts. See
        `Fit.shocks`. `False` is plain least squares, with no such search. `True` also bounds the influence
        of every other row, with the `Bisquare` loss, or `Huber` below 12 observed times.
    detect_shifts : bool
        Whether each step that is found becomes a `LevelShift` in `Fit.model`, and so gets a column and a
        coefficient of its own. `Fit.warnings` lists them.
    multiplicative : bool, optional
        Whether seasons and noise grow with the level. By default the data decides. Either way the components
        are in the data's units and add up to it. See `Growth`.
    bounds : (low, high), "auto" or None
        Limits of forecasts and normal ranges, with `None` for an open side. "auto" is a lower limit of 0 for
        data that was never negative, and `None` is no limit.
    criterion : REML, LeaveOneOut or KFold, optional
        How the smoothing parameters (λs) are chosen. The default is `REML(averaged=True)`, with a
        `WanderingTrend`. Any other criterion gets a smooth `Trend`.
    transform : str or float, optional
        "log", "log1p", a Box-Cox power from -5 to 5, or "boxcox" to have the power chosen from 0 to 1. The
        components then add up on the transformed scale.
    family : str, Poisson or NegativeBinomial, optional
        A count likelihood with a log link: "poisson" or `Poisson()`, "negative_binomial" or
        `NegativeBinomial()`. It cannot be combined with a `transform`.
    timezone : str, optional
        The time zone whose clock the cycles and holidays follow, such as "Europe/Paris". Give it for
        timestamps in UTC, or for naive ones that include clock changes.
    weights : str, optional
        A column of row weights, which are inverse relative variances. A row of weight 0 is left out.
    per : str, optional
        A column of denominators, such as visits. The series is then the rate, value / per, whose noise
        follows the denominator. A row whose denominator is 0 says nothing.
    exclude : list of (start, end)
        Windows of time whose rows get components but do not affect them. Both ends are included, and a day,
        month or year such as "2020-03" means all of it.

    Raises
    ------
    InputError
        If a value is not valid, or two options contradict each other.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> str_core.AutoModel(periods=["week"], robust=True).fit(sales)
    <Fit of 70 rows: trend, week>
    """

    _: KW_ONLY
    periods: Sequence[Cycle] | Literal["auto"] | None = None
    covariates: Sequence[str | Term] = ()
    effects: Sequence[Term] = ()
    holidays: HolidaySource | None = None
    ar: int | None = None
    robust: bool | None = None
    detect_shifts: bool = False
    multiplicative: bool | None = None
    bounds: Bounds = "auto"

    _fewest_turns: ClassVar[float] = cycles.ONE_TURN

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.periods is not None:
            self._check_list("periods")
            is_auto = self.periods == (AUTO,)
            self._set(periods=AUTO if is_auto else tuple(dict.fromkeys(map(cycles.as_cycle, self.periods))))
        self._check_list("covariates")
        if not all(isinstance(covariate, str | Term) for covariate in self.covariates):
            self._refuse("covariates", "a list of column names or terms")
        self._check_terms("effects")
        if self.holidays is not None:
            self._set(holidays=as_source(self.holidays))
        self._check_count("ar", 0, optional=True)
        if self.robust is not None:
            self._check_flag("robust")
        self._check_flag("detect_shifts")
        if self.multiplicative is not None:
            self._check_flag("multiplicative")
        if self.multiplicative and self.transform is not None:
            raise InputError("A `transform` already sets how seasons grow. Leave `multiplicative` out.")
        if self.multiplicative is False and self.family is not None:
            raise InputError(
                "Under a count `family`, seasons grow with the level. Leave `multiplicative` out."
            )

    @property
    def given_cycles(self) -> Sequence[Cycle]:
        """Internal: the cycles in `periods`, or none if they are left to the timestamps or the data."""
        return () if self.periods is None or isinstance(self.periods, str) else self.periods

    @property
    def _given_terms(self) -> list[Term]:
        given = (*self.covariates, *self.effects)
        # If another term reads the same column, the user has said how it acts, so no delay is estimated.
        described = {name for term in given if isinstance(term, Term) for name in term.columns}
        return [
            StaticCovariate(term, delay=0 if term in described else None) if isinstance(term, str) else term
            for term in given
        ]

    @property
    def future_columns(self) -> tuple[str, ...]:
        """Internal: the columns of the terms, holidays and cycles, and the weights."""
        of_cycles = [name for cycle in self.given_cycles for name in cycles.cycle_columns(cycle)]
        of_holidays = () if self.holidays == AUTO else source_columns(self.holidays)
        return tuple(dict.fromkeys([*self._columns_of(self._given_terms), *of_holidays, *of_cycles]))

    def choose(self, data: Any, *, time: Hashable | None = None, value: Hashable | None = None) -> Model:
        """Return the `Model` that `fit` would fit, so that you can print it, edit it and fit it yourself.

        Parameters
        ----------
        data : Series, DataFrame or array
            The series, in any form that `decompose` takes.
        time : str, optional
            The DataFrame's column of times. By default its date index, its one column of dates, or "ds".
        value : str, optional
            The DataFrame's column of values. By default "y", or its one numeric column that the model does
            not read.

        Returns
        -------
        Model
            The chosen model, with its λs still to be searched.

        Raises
        ------
        InputError
            If the data cannot be fitted.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> [type(term).__name__ for term in str_core.AutoModel().choose(sales).terms]
        ['WanderingTrend', 'Seasonal']
        """
        sample = self.read(data, time, value)
        with single_threaded():
            return self.for_sample(sample, trial_fitter(sample))[0]

    def for_sample(self, sample: Sample, estimate: TrialFitter) -> tuple[Model, list[str]]:
        """Internal: choose the model for a sample. Also return notes about the choice."""
        if self.periods == AUTO:
            shown = self._found_cycles(sample, estimate)
            model, notes = replace(self, periods=shown).for_sample(sample, estimate)
            names = ", ".join(map(cycles.cycle_name, shown))
            return model, [*notes, f"These cycles were found: {names}." if shown else "No cycle was found."]
        if self.holidays == AUTO:
            # The pilot has no yearly peaks, which would absorb the holidays. It keeps monthly peaks, which
            # could be mistaken for holidays.
            plain = replace(self, holidays=None)._by_the_clock(sample)[0]
            pilot = self._with_patterns(plain, sample, estimate, smooth={"year"})
            country, note = likeliest_country(estimate(pilot))
            model, notes = replace(self, holidays=country).for_sample(sample, estimate)
            return model, [*notes, note]
        plain, notes = self._by_the_clock(sample)
        # Peaks and shocks are looked for on the chosen scale, so that the trial fit is the final one if there
        # are none.
        bare = replace(plain, loss=Squared(), shocks=False)
        model = self._with_patterns(
            self._with_growth(plain, sample, lambda: estimate(bare)), sample, estimate
        )
        # Peaks and shocks may have swayed the choice of scale.
        if _seasons(model) != _seasons(plain) or estimate(model).has_shocks:
            pilot = model if model.shocks else replace(model, growth=None)
            again = self._with_growth(model, sample, lambda: plainest_trial(pilot, sample, estimate))
            model = model if is_alike(again.growth, model.growth) else again
        if not self.detect_shifts:
            return model, notes
        shifts, found = steps_as_terms(estimate(model), sample)
        return replace(model, terms=[*model.terms, *shifts], shocks=self.robust is not False), notes + found

    def _found_cycles(self, sample: Sample, estimate: TrialFitter) -> list[Cycle]:
        rows = sample.rows.take(included_weights(self, sample) > 0)
        # An autoregressive remainder has no likelihood for rows that share a time.
        ar = 0 if len(np.unique(rows.time)) < len(rows) else self.ar
        plain = replace(
            self, holidays=None if self.holidays == AUTO else self.holidays, criterion=None, ar=ar
        )

        def model_with(tried: Sequence[Cycle]) -> Model:
            # A cycle that a trial lacks would be taken for shocks.
            return replace(replace(plain, periods=tried)._by_the_clock(sample)[0], shocks=False)

        return found_cycles(sample, rows, model_with, estimate)

    def _with_growth(self, model: Model, sample: Sample, pilot: Callable[[], Trial]) -> Model:
        if self.multiplicative is False or self.transform is not None or self.family is not None:
            return model
        growth = chosen_growth(sample, pilot(), is_required=bool(self.multiplicative))
        return replace(model, growth=growth)

    def _with_patterns(
        self, model: Model, sample: Sample, estimate: TrialFitter, smooth: Set[str] = frozenset()
    ) -> Model:
        """Add the calendar patterns that the data shows. The cycles named in `smooth` get no peaks."""
        given = {term.label for term in self._given_terms}
        own = {term.label for term in model.terms} - given - smooth
        if self.periods is None and "year" in own:
            model = with_month_effects(model, sample, estimate)
        if "holidays" in own:
            model = with_holiday_weekdays(model, estimate)
        may_add_month = self.periods is None and "month" not in given
        return with_calendar_patterns(model, sample.rows, estimate, own, may_add_month=may_add_month)

    def _by_the_clock(self, sample: Sample) -> tuple[Model, list[str]]:
        """The model that follows from the timestamps and the options, before any trial fit."""
        used = included_weights(self, sample) > 0
        rows, values = sample.rows.take(used), sample.values[used]
        if (count := len(np.unique(rows.time))) < FEWEST_ROWS:
            raise InputError(
                f"A decomposition needs at least {FEWEST_ROWS} observed times, and the series has {count}."
            )
        _refuse_stray_time(rows)
        asked = None if self.periods is None else self.given_cycles
        kept, notes = supported_cycles(asked, rows, self._fewest_turns)
        has_hour = any(
            term.whole_cycle in ("hour", "1h") or term.label == "hour" for term in self._given_terms
        )
        if asked is None and not has_hour and differs_within_hour(rows, values):
            kept.insert(0, "hour")
        longest = max((cycles.period(cycle, rows.clock) for cycle in kept), default=None)
        smooth = Trend(min_bandwidth=longest and TREND_BANDWIDTH * longest, bridge_gaps=True)
        # Sparse counts say too little about a slope to extrapolate one.
        sparse = are_sparse_counts(values)
        wandering = (
            WanderingTrend(tt=math.inf, drift=math.inf, smooth=True)
            if sparse
            else WanderingTrend(bridge_gaps=True, smooth=True)
        )
        if spacing := first_turn_spacing(kept, rows):
            wandering = replace(wandering, spacing=spacing, anchored=True)
        terms: list[Term] = [wandering if self.criterion is None or self.criterion.has_prior else smooth]
        holidays = with_days_off(self.holidays) if isinstance(self.holidays, str) else self.holidays
        kept = [
            replace(cycle, holidays=holidays)
            if isinstance(cycle, WorkingDays) and cycle.holidays == self.holidays
            else cycle
            for cycle in kept
        ]
        if holidays is not None and "day" in kept and rows.clock.is_always_open:
            # The Holidays effect is still added below, because a holiday's level may differ from a weekend's.
            kept[kept.index("day")] = WorkingDays(holidays, weekend="calendar")
        # A pattern that changes as a random walk (st) forecasts more safely than one with a slope (tt), and
        # costs half as much.
        terms += [Seasonal(cycle, tt=0) for cycle in kept]
        terms += self._terms_for(rows)
        if holidays is not None:
            terms.append(Holidays(holidays, weekend="calendar"))
        shared = {field.name: getattr(self, field.name) for field in fields(Options)}
        remainder = self._remainder(rows)
        loss, shocks = self._loss(count), self.robust is not False or self.detect_shifts
        return Model(terms, loss=loss, remainder=remainder, calibrated=True, shocks=shocks, **shared), notes

    def _terms_for(self, rows: Rows) -> list[Term]:
        """The given terms, with a Categorical for each named column that holds labels."""
        terms: list[Term] = []
        columns = [name for term in self._given_terms for name in term.columns]
        for given, term in zip((*self.covariates, *self.effects), self._given_terms, strict=True):
            if isinstance(given, str) and holds_labels(rows.raw(given)):
                term = Categorical(given)
            elif isinstance(given, str) and has_near_copy(given, columns, rows):
                term = StaticCovariate(given)
            terms.append(term)
        return terms

    def _loss(self, count: int) -> Loss:
        if not self.robust:
            return Squared()
        return Bisquare() if count >= FEWEST_ROWS_TO_REJECT else Huber()

    def _remainder(self, rows: Rows) -> Remainder | None:
        if self.ar is None:
            return None if usual_remainder(rows.ticks).lags else Independent()
        return AR(self.ar) if self.ar else Independent()


def given_or_automatic(model: Any, arguments: Mapping[str, Any]) -> Model | AutoModel:
    """The `model` that a caller was given, or else the automatic one with the options in its `arguments`."""
    if model is None:
        return from_arguments(AutoModel, arguments)
    if not isinstance(model, Model | AutoModel):
        raise InputError(f"`model` must be a Model or an AutoModel, not a {type(model).__name__}.")
    return model


def _seasons(model: Model) -> list[Term]:
    return [term for term in model.terms if term.role == "seasonal"]


def _refuse_stray_time(rows: Rows) -> None:
    """Default knots are spread evenly, so one far-off row would leave few for all the others."""
    order = np.argsort(rows.time)
    gaps = np.diff(rows.time[order])
    widest = int(gaps.argmax())
    few = min(widest + 1, len(gaps) - widest)
    if gaps[widest] > STRAY_DISTANCE * (gaps.sum() - gaps[widest]) and 20 * few <= len(rows):
        stray = rows.stamps[order[widest if few == widest + 1 else widest + 1]]
        raise InputError(
            f"The row at {stray} lies more than {STRAY_DISTANCE} times the series' length away from it. "
            "Correct its time if the year is mistyped, or remove it."
        )
