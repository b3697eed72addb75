"""Box-Cox transforms, of which the logarithm is one, and the choice of their power."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import Plain, as_number

TransformName: TypeAlias = str | float | None
"""None, "log", "log1p", a Box-Cox power, or "boxcox" to have the power chosen."""

POWERS = np.arange(21) / 20


def as_transform_name(given: object) -> TransformName:
    if given is None or (isinstance(given, str) and given in ("log", "log1p", "boxcox")):
        return given
    if not abs(as_number(given)) <= 5:
        raise InputError(f'`transform` is {given!r}. Use "log", "log1p", "boxcox", or a power from -5 to 5.')
    return as_number(given)


@dataclass(frozen=True)
class Transform:
    """((y + shift)^power − 1) / power, or the identity if `power` is None."""

    power: float | None = None
    shift: float = 0.0

    is_internal: ClassVar[bool] = False
    """Whether users never see this scale, because components are reported in the data's units."""

    @classmethod
    def named(cls, name: TransformName) -> "Transform":
        """Return the transform of this name. "boxcox" starts as the logarithm, which has the same domain."""
        return cls(0.0, float(name == "log1p")) if isinstance(name, str) else cls(name)

    @property
    def name(self) -> str:
        return ("log1p" if self.shift else "log") if self.power == 0 else f"power {self.power}"

    def forward(self, values: Floats) -> Floats:
        if self.power is None:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log1p(values) if self.shift else special.boxcox(values, self.power)

    def inverse(self, values: Floats) -> Floats:
        """Values beyond the transform's range give the end of its domain."""
        if self.power is None:
            return values
        with np.errstate(over="ignore", divide="ignore"):
            if self.power == 0:
                return np.expm1(values) if self.shift else np.exp(values)
            return np.maximum(1 + self.power * values, 0) ** (1 / self.power)

    def stretch(self, values: Floats) -> Floats:
        """The derivative of `inverse`: the data's units for each unit of this scale."""
        return self.inverse_with_stretch(values)[1]

    def inverse_with_stretch(self, values: Floats) -> tuple[Floats, Floats]:
        inverse = self.inverse(values)
        return inverse, (inverse + self.shift) ** (0.0 if self.power is None else 1 - self.power)

    def require_domain(self, values: Floats, index: pd.Index) -> None:
        bad = np.flatnonzero(~np.isnan(values) & ~np.isfinite(self.forward(values)))
        if len(bad):
            rows = ", ".join(f"{values[row]:g} at {index[row]}" for row in bad[:3])
            more = f" and {len(bad) - 3} more" if len(bad) > 3 else ""
            remedy = 'transform="log1p" or a power such as 0.5, which allow zeros'
            raise InputError(
                f"The transform is not defined for {rows}{more}. "
                f"Use {remedy if values[bad].min() >= 0 else 'no transform'}, or make those values missing."
            )

    def require_resolution(self, values: Floats) -> None:
        """Refuse values for which y^power is lost in rounding when the transform subtracts 1."""
        values = values[~np.isnan(values)]
        if self.power and values.any() and np.max(np.abs(values[values != 0]) ** self.power) < 1e-7:
            raise InputError(
                f"With the power {self.power:g}, values near {np.median(values):.0e} lose their digits. "
                "Rescale the series to be nearer 1."
            )


@dataclass(frozen=True)
class GrowthScale(Transform):
    """A Box-Cox transform with a slope of 1 at `level`. Below zero and above `ceiling` it is a straight line.

    So it is defined for any value, and at the series' usual level its units are those of the data.
    """

    power: float = 0.0
    level: float = 1.0
    ceiling: float = 2.0

    is_internal = True

    def forward(self, values: Floats) -> Floats:
        within = np.minimum(np.maximum(values, 0), self.ceiling)
        ratio = (within + self.shift) / (self.level + self.shift)
        curved = self.level + (self.level + self.shift) * special.boxcox(ratio, self.power)
        return curved + (values - within) * ratio ** (self.power - 1)

    @cached_property
    def _curved_range(self) -> Floats:
        return self.forward(np.array([0, self.ceiling]))

    def inverse(self, values: Floats) -> Floats:
        return self.inverse_with_stretch(values)[0]

    def inverse_with_stretch(self, values: Floats) -> tuple[Floats, Floats]:
        (low, high), unit = self._curved_range, self.level + self.shift
        within = np.minimum(np.maximum(values, low), high)
        relative = (within - self.level) / unit
        ratio = special.inv_boxcox(relative, self.power)
        stretch = ratio / (1 + self.power * relative)
        return unit * ratio - self.shift + (values - within) * stretch, stretch

    def require_resolution(self, values: Floats) -> None:
        """Any values are fine, because they are divided by `level` first."""


@dataclass(frozen=True)
class LogLink(Transform):
    """The logarithm of a count's expected value. When applied to observed counts, it treats 0 as a half."""

    power: float = 0.0

    is_internal = True

    def forward(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, 0.5))


@dataclass(frozen=True)
class Growth(Plain, kind="growth"):
    """Makes seasons, effects and noise grow with the level, in proportion to (y + offset) ** exponent.

    Unlike under a `transform`, the components stay in the data's units and add up to it. The automatic model
    chooses all four numbers. Its `kind` in plain data is "growth".

    Parameters
    ----------
    exponent : float
        From 0, which is additive, to 1, which is multiplicative.
    level : float
        The series' usual level. `Fit.sigma` and `Fit.surface` are given for this level.
    offset : float
        A positive number, which leaves some noise at a value of zero.
    ceiling : float
        Above this value nothing grows further, so that forecasts and their bounds do not compound.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> str_core.decompose(sales, multiplicative=True).model.growth.exponent
    1.0
    """

    exponent: float
    level: float
    offset: float
    ceiling: float

    def __post_init__(self) -> None:
        if not 0 <= as_number(self.exponent) <= 1:
            self._refuse("exponent", "from 0 to 1")
        self._set(exponent=as_number(self.exponent))
        self._check_positive("level")
        self._check_positive("offset")
        self._check_positive("ceiling")

    @property
    def scale(self) -> GrowthScale:
        return GrowthScale(1 - self.exponent, self.offset, self.level, self.ceiling)


def likeliest_power(values: Floats, deviance: Callable[[Floats], Floats]) -> float:
    """Box and Cox's profile likelihood. Dividing by the geometric mean makes the Jacobian 1."""
    relative = values / np.exp(np.nanmean(np.log(values)))
    return float(POWERS[deviance(special.boxcox(relative[:, None], POWERS)).argmin()])
