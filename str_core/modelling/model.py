"""The description of a model: terms, loss, remainder, criterion and transform."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import Plain
from str_core.base.version import __version__
from str_core.data.bounds import Bounds, as_bounds
from str_core.data.rows import When, as_when
from str_core.data.sample import Sample, check_timezone
from str_core.data.transforms import Growth, LogLink, Transform, TransformName, as_transform_name
from str_core.estimators.base import Estimate, Loss
from str_core.estimators.counts import Family
from str_core.estimators.least_squares import Squared
from str_core.inference.state import FittedState
from str_core.modelling.combinations import complete
from str_core.regression.problem import Problem
from str_core.remainders.base import Remainder
from str_core.selection.base import Criterion
from str_core.selection.log import Progress, SearchLog
from str_core.terms.base import Term

if TYPE_CHECKING:
    from str_core.results.fit import Fit

Estimator: TypeAlias = Callable[["Model"], "Estimated"]


@dataclass(frozen=True)
class Options(Plain, ABC):
    """What explicit and automatic models share.

    `timezone` is the clock that seasons and holidays follow. `weights` names a column of inverse
    relative variances. Rows in an `exclude` window (start, end) get components, but do not affect them.
    `family` is a count likelihood with a log link. `bounds` (low, high) limit forecasts and ranges; "auto"
    is a lower limit of 0 for data that was never negative.
    """

    _: KW_ONLY
    criterion: Criterion | None = None
    transform: TransformName = None
    timezone: str | None = None
    weights: str | None = None
    exclude: Sequence[tuple[When, When]] = ()
    family: Family | None = None
    bounds: Bounds = None

    def __post_init__(self) -> None:
        if self.criterion is not None:
            self._check_kind("criterion", Criterion)
        if self.timezone is not None:
            check_timezone(self.timezone)
        self._check_text("weights", optional=True)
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

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The data columns that it reads besides time and value."""

    @abstractmethod
    def for_sample(self, sample: Sample, estimate: Estimator) -> tuple["Model", list[str]]:
        """The model to fit, and what there is to say about its choice. It may `estimate` some on trial."""

    def fit(
        self,
        data: Any,
        *,
        time: Hashable | None = None,
        value: Hashable | None = None,
        progress: Progress | None = None,
    ) -> "Fit":
        """`data` is a Series, an array, or a DataFrame with the columns `time` (or its index) and `value`."""
        # A model gives a Fit, which holds its model. This is the one import that runs against the layers.
        from str_core.results.fit import Fit

        return Fit.of(self, self.read(data, time, value), progress)

    def read(self, data: Any, time: Hashable | None = None, value: Hashable | None = None) -> Sample:
        """The data as checked arrays, with the columns that this model needs."""
        return Sample.read(data, time, value, self.columns, self.timezone)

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
    """y = trend + seasonals + effects + remainder, on the scale of the `transform`.

    Whatever is left as None is chosen from the data. The `criterion` is REML unless given. The
    `remainder` is AR(1) under REML and independent under cross-validation unless given.
    With `growth`, seasons, effects and noise grow with the level; a `transform` or `family` takes its place.
    If `calibrated`, prediction intervals follow the remainder's own tails and its spread by season.
    """

    terms: Sequence[Term]
    _: KW_ONLY
    loss: Loss = field(default=Squared())
    remainder: Remainder | None = None
    growth: Growth | None = None
    calibrated: bool = False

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
        if self.growth is not None:
            self._check_kind("growth", Growth)
            if self.transform is not None or self.family is not None:
                # So that a transform can be put on a model that the automatic one chose.
                self._set(growth=None)
        if self.family is not None and any(term.has_open_rate for term in self.terms):
            raise InputError("A decay's rate cannot be estimated under a count `family`. Give it a `rate`.")
        self.completed()

    @property
    def columns(self) -> tuple[str, ...]:
        return self._columns_of(self.terms)

    def for_sample(self, sample: Sample, estimate: Estimator) -> tuple["Model", list[str]]:
        return self, []

    @property
    def scale(self) -> Transform:
        """From the data's scale to the one on which the terms add up."""
        if self.family is not None:
            return LogLink()
        return Transform.named(self.transform) if self.growth is None else self.growth.scale

    @property
    def dispersion(self) -> float | None:
        return None if self.family is None else self.family.given_dispersion

    @property
    def scale_parameters(self) -> int:
        """How many numbers its `scale` and `family` hold that could be tuned to the data."""
        return int(self.growth is not None or isinstance(self.transform, float) or bool(self.dispersion))

    def completed(self, problem: Problem | None = None) -> tuple[Remainder, Criterion]:
        """The remainder and the criterion, with the defaults filled in."""
        criterion = self.criterion or self.loss.default_criterion(problem)
        if self.criterion is None and any(term.is_rough for term in self.terms):
            # Only a prior keeps a wandering level apart from the slope and the remainder.
            criterion = criterion.with_prior()
        return complete(self.loss, self.remainder, criterion, self.family)


class Estimated(NamedTuple):
    """A model that has been fitted on trial."""

    model: Model
    """With its Box-Cox power, dispersion and decay rates."""
    problem: Problem
    estimate: Estimate
    dropped: list[str]
    """What there is to say about observed rows that had to be left out."""
    log: SearchLog
    finish: Callable[[], tuple[Model, Estimate]]
    """Gives the model with all that was estimated written into it, and its final estimate."""

    def residuals(self) -> Floats:
        """On the problem's scale, at weight 1."""
        problem = self.problem
        return (problem.y - problem.matrix @ self.estimate.coefficients) * problem.weights**0.5


class FittedModel(NamedTuple):
    """What fitting gives, and what a saved fit holds."""

    model: Model
    """With all that the fit chose written into it."""
    state: FittedState
    warnings: tuple[str, ...]
    version: str = __version__
    """The release that fitted it."""
