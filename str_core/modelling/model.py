"""The description of a model: terms, loss, remainder, criterion and transform."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import Plain
from str_core.base.version import __version__
from str_core.data.bounds import Bounds, as_bounds
from str_core.data.rate_noise import RateNoise
from str_core.data.rows import When, as_when
from str_core.data.sample import Sample, check_timezone
from str_core.data.transforms import Growth, LogLink, Transform, TransformName, as_transform_name
from str_core.estimators.base import Estimate, Loss
from str_core.estimators.counts import Family
from str_core.estimators.least_squares import Squared
from str_core.inference.posterior import Posterior
from str_core.inference.state import FittedState
from str_core.modelling.combinations import require_defined
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.remainders.autoregressive import AR, usual_remainder
from str_core.remainders.base import Independent, Remainder
from str_core.selection.base import Criterion
from str_core.selection.log import Progress
from str_core.selection.tuning import Tuning
from str_core.shocks.search import ShockSearch
from str_core.terms.base import Term

if TYPE_CHECKING:
    from str_core.results.fit import Fit

TrialFitter: TypeAlias = Callable[["Model"], "Trial"]


@dataclass(frozen=True)
class Options(Plain, ABC):
    """The fields and methods that `Model` and `AutoModel` share. Their docstrings describe the fields."""

    _: KW_ONLY
    criterion: Criterion | None = None
    transform: TransformName = None
    timezone: str | None = None
    weights: str | None = None
    per: str | None = None
    exclude: Sequence[tuple[When, When]] = ()
    family: Family | None = None
    bounds: Bounds = None

    def __post_init__(self) -> None:
        if self.criterion is not None:
            self._check_kind("criterion", Criterion)
        if self.timezone is not None:
            check_timezone(self.timezone)
        self._check_text("weights", optional=True)
        self._check_text("per", optional=True)
        self._check_list("exclude")
        if not all(isinstance(window, tuple | list) and len(window) == 2 for window in self.exclude):
            self._refuse("exclude", "a list of (start, end) pairs")
        windows = tuple(
            (as_when(start, "An excluded time"), as_when(end, "An excluded time", end=True))
            for start, end in self.exclude
        )
        self._set(exclude=windows, transform=as_transform_name(self.transform), bounds=as_bounds(self.bounds))
        if self.family is not None:
            self._check_kind("family", Family)
            if self.transform is not None:
                raise InputError("A `family` has a log link of its own. Leave `transform` out.")
            if self.per is not None:
                raise InputError(
                    "A rate is not a count, and `per` already allows for small counts. Leave `family` out."
                )

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the data columns that the model reads, besides the time and the value."""
        return tuple(dict.fromkeys([*self.future_columns, *([self.per] if self.per else [])]))

    @property
    @abstractmethod
    def future_columns(self) -> tuple[str, ...]:
        """Internal: the `columns` whose future a forecast needs. It can do without a rate's denominator."""

    @abstractmethod
    def for_sample(self, sample: Sample, estimate: TrialFitter) -> tuple["Model", list[str]]:
        """Return the model to fit, and notes about its choice. It may call `estimate` for trial fits."""

    def fit(
        self,
        data: Any,
        *,
        time: Hashable | None = None,
        value: Hashable | None = None,
        progress: Progress | None = None,
    ) -> "Fit":
        """Fit the model to a series, and estimate everything that the model leaves open.

        Parameters
        ----------
        data : Series, DataFrame or array
            The series, in any form that `decompose` takes.
        time : str, optional
            The DataFrame's column of times. By default its date index, its one column of dates, or "ds".
        value : str, optional
            The DataFrame's column of values. By default "y", or its one numeric column that the model does
            not read.
        progress : callable, optional
            Called during the search with the number of evaluations so far and the criterion's latest value.

        Returns
        -------
        Fit
            The decomposition.

        Raises
        ------
        InputError
            If the data is not valid, lacks a column that the model reads, or cannot determine a term.

        Warns
        -----
        STRWarning
            If rows are left out.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> fit = str_core.Model([str_core.Trend(), str_core.Seasonal("week")]).fit(sales[:60])
        >>> refit = fit.model.fit(sales)
        >>> refit.nobs, refit.search
        (70, None)
        """
        # A model gives a Fit, which holds its model. This is the one import that runs against the layers.
        from str_core.results.fit import Fit

        return Fit.of(self, self.read(data, time, value), progress)

    def read(self, data: Any, time: Hashable | None = None, value: Hashable | None = None) -> Sample:
        """Internal: read the data into checked arrays, with the columns that this model needs."""
        return Sample.read(data, time, value, self.columns, self.timezone, self.per)

    def _check_terms(self, name: str) -> None:
        self._check_list(name)
        for term in getattr(self, name):
            if not isinstance(term, Term):
                raise InputError(f"`{name}` must hold terms such as Trend() or Easter(), not {term!r}.")

    def _columns_of(self, terms: Sequence[Term]) -> tuple[str, ...]:
        names = [name for term in terms for name in term.columns]
        return tuple(dict.fromkeys(names + ([self.weights] if self.weights else [])))


@dataclass(frozen=True)
class Model(Options, kind="model"):
    """An explicit model: y = trend + seasonal components + effects + remainder.

    Whatever is left as `None`, here or in a term, is chosen from the data. Models and terms are frozen
    dataclasses, so edit them with `dataclasses.replace`. `to_dict` and `from_dict` convert them to and from
    the plain data of pipeline files, where a model's `kind` is "model".

    Parameters
    ----------
    terms : list of terms
        At most one trend, and any seasonal components and effects. Their names must differ.
    loss : Squared, Huber, Bisquare, Absolute, Quantile or Lasso
        What the fit minimises, besides the penalties. The default is least squares.
    remainder : Independent, AR or KnownCovariance, optional
        The correlation of the remainder. By default it is `AR(1)` under REML, and independent under any other
        criterion. Under a count `family` it is also independent if all the λs are given, below 20 observed
        times, or if over a tenth of the rows repeat a time.
    growth : Growth, optional
        Makes seasons, effects and noise grow with the level, as the automatic model does. It is dropped if
        there is a `transform` or `family`.
    rate_noise : RateNoise, optional
        How the noise of a rate follows its denominator. By default it is estimated. It is dropped if there is
        no `per`.
    calibrated : bool
        Whether prediction intervals follow the remainder's own tails and its spread by season, instead of one
        normal distribution.
    shocks : bool
        Whether to look for spikes, steps and other shocks, as the automatic model does. See `Fit.shocks`.
        Every fit looks anew, so the model holds none of them.
    criterion : REML, LeaveOneOut, KFold or Matched, optional
        How the smoothing parameters (λs) are chosen. The default is `REML()`, or `REML(averaged=True)` if the
        model has a `WanderingTrend`. A convex loss uses `KFold` on a small problem of at least 50 rows, and
        `Matched` otherwise.
    bounds : (low, high), "auto" or None
        Limits of forecasts and normal ranges, with `None` for an open side. "auto" is a lower limit of 0 for
        data that was never negative.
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
        If a value is not valid, two terms have one name, or the loss, remainder, criterion and family cannot
        be combined.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> model = str_core.Model([str_core.Trend(), str_core.Seasonal("week", knots=1)], transform="log")
    >>> model.fit(sales)
    <Fit of 70 rows: trend, week>
    """

    terms: Sequence[Term]
    _: KW_ONLY
    loss: Loss = field(default=Squared())
    remainder: Remainder | None = None
    growth: Growth | None = None
    rate_noise: RateNoise | None = None
    calibrated: bool = False
    shocks: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_terms("terms")
        self._check_kind("loss", Loss)
        if self.remainder is not None:
            self._check_kind("remainder", Remainder)
        if not self.terms:
            raise InputError("A model needs at least one term, such as Trend().")
        if len(trends := [term.label for term in self.terms if term.role == "trend"]) > 1:
            raise InputError(f"The data cannot tell the trends {trends} apart. Keep one of them.")
        taken = Counter(term.label + suffix for term in self.terms for suffix in ("", "_lower", "_upper"))
        if clashes := [name for name, count in taken.items() if count > 1]:
            raise InputError(f"Two terms would both be reported as {clashes[0]!r}. Give one another `name`.")
        self._check_flag("calibrated")
        self._check_flag("shocks")
        if self.growth is not None:
            self._check_kind("growth", Growth)
            if self.transform is not None or self.family is not None:
                # Dropping it lets a user add a transform to a model that the automatic one chose.
                self._set(growth=None)
        if self.rate_noise is not None:
            self._check_kind("rate_noise", RateNoise)
            if self.per is None:
                self._set(rate_noise=None)
        self.completed()

    @property
    def future_columns(self) -> tuple[str, ...]:
        """Internal: the columns of the terms, and the weights."""
        return self._columns_of(self.terms)

    def for_sample(self, sample: Sample, estimate: TrialFitter) -> tuple["Model", list[str]]:
        """Internal: an explicit model is the same for every sample."""
        return self, []

    @property
    def scale(self) -> Transform:
        """Internal: the transform from the data's scale to the one on which the terms add up."""
        if self.family is not None:
            return LogLink()
        return Transform.named(self.transform) if self.growth is None else self.growth.scale

    @property
    def dispersion(self) -> float | None:
        """Internal: the count family's dispersion. It is None without a family, or until estimated."""
        return None if self.family is None else self.family.given_dispersion

    @property
    def scale_parameters(self) -> int:
        """Internal: how many parameters of the transform, growth or family the AIC counts."""
        if self.family is not None:
            return int(bool(self.dispersion) or self.family.factor > 1)
        return int(self.growth is not None or isinstance(self.transform, float))

    def completed(self, problem: Problem | None = None) -> tuple[Remainder, Criterion]:
        """Internal: return the remainder and the criterion, with the defaults filled in."""
        criterion = self.criterion or self.loss.default_criterion(problem)
        if self.criterion is None and any(term.is_rough for term in self.terms):
            # Only a prior keeps a wandering level apart from the slope and the remainder.
            criterion = criterion.with_prior()
        remainder = self.remainder or self._default_remainder(criterion, problem)
        require_defined(self.loss, remainder, criterion, self.family)
        return remainder, criterion

    def _default_remainder(self, criterion: Criterion, problem: Problem | None) -> Remainder:
        if not criterion.estimates_remainder:
            return Independent()
        if self.family is None or problem is None:
            return AR()
        ticks = problem.rows.ticks[problem.weights > 0]
        return usual_remainder(ticks) if problem.has_open_lambdas else Independent()


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit that is good enough to choose a model by. Most are dropped, so its work is done on demand."""

    model: Model
    """The model, with its Box-Cox power, dispersion and decay rates filled in."""
    problem: Problem
    """Any shocks that move the level are taken out of its values."""
    dropped: list[str]
    """Warnings about observed rows that had to be left out."""
    compute: Callable[[], Estimate]
    """Gives the `estimate`."""
    finish: Callable[[], tuple[Model, Problem, Estimate]]
    """Gives the model with all that was estimated written into it, its problem, and its final estimate."""
    tuning: Tuning | None = None
    """The search for the λs, if the estimate needs nothing else."""
    shocks: ShockSearch | None = None

    @cached_property
    def estimate(self) -> Estimate:
        return self.compute()

    @property
    def has_shocks(self) -> bool:
        return self.shocks is not None and self.shocks.has_shocks

    @property
    def solutions(self) -> list[Solution]:
        """The fits to test a further term on: without the spikes, and with them if there are any."""
        own = Posterior(self.problem, self.estimate).solution
        return [own, *(self.shocks.with_spikes() if self.shocks else ())]

    def residuals(self) -> Floats:
        """The residuals on the problem's scale, multiplied by the square roots of their weights."""
        problem = self.problem
        return (problem.y - problem.matrix @ self.estimate.coefficients) * problem.weights**0.5


class FittedModel(NamedTuple):
    """What fitting gives, and what a saved fit holds."""

    model: Model
    """The model, with everything that the fit chose written into it."""
    state: FittedState
    warnings: tuple[str, ...]
    version: str = __version__
    """The release that fitted it."""
