"""The model of the history: any model, with controls added on its own scale."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.special import stdtrit

from str_core.base.arrays import Bools, Floats
from str_core.data.sample import Sample
from str_core.data.transforms import Growth
from str_core.estimators.base import Loss
from str_core.estimators.least_squares import Squared
from str_core.modelling.growth import CEILING, OFFSET
from str_core.modelling.model import Model, Options, Trial, TrialFitter
from str_core.regression.added_columns import LEAST_NOVELTY
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately
from str_core.regression.system import System
from str_core.selection.reml import residual_freedom
from str_core.terms.controls import Control, Controls

# The chance that any of a set of useless controls is taken for a clear one.
CHANCE_OF_A_FLUKE = 0.01
# The λ² that leaves a fixed seasonal pattern and a straight line nearly free, relative to the balanced one.
LOOSE = {"ss": 1e-2, "drift": 1e-6}
# Under a transform, a control's scale stays curved up to this multiple of its largest value.
FAR_CEILING = 1e6


@dataclass(frozen=True)
class Controlled(Options):
    """The model that `base` chooses, with these controls, and with another `loss` if one is given."""

    base: Options
    controls: tuple[str, ...] = ()
    _: KW_ONLY
    loss: Loss | None = None

    def __post_init__(self) -> None:
        self._set(timezone=self.base.timezone, per=self.base.per)
        if self.loss is not None:
            self._check_kind("loss", Loss)

    @property
    def future_columns(self) -> tuple[str, ...]:
        return (*self.base.future_columns, *self.controls)

    def for_sample(self, sample: Sample, estimate: TrialFitter) -> tuple[Model, list[str]]:
        model, notes = self.base.for_sample(sample, estimate)
        if self.controls and (members := _members(self.controls, model, sample, estimate)):
            model = replace(model, terms=[*model.terms, Controls(members)])
        if self.loss is None:
            return model, notes
        # A convex loss would default to an independent remainder, and a total depends on the correlation.
        remainder = model.completed()[0] if model.family is None else model.remainder
        return replace(model, loss=self.loss, remainder=remainder), notes


def _members(
    names: tuple[str, ...], model: Model, sample: Sample, estimate: TrialFitter
) -> tuple[Control, ...]:
    """Each control's unit is the size of its surprises, which are what the model's terms cannot follow.

    Its standard deviation would not do, since a trend or season of its own inflates that.
    """
    # A shock that the series shares with a control is the best evidence for it, so none is set aside here.
    plain = replace(model, shocks=False, loss=Squared(), criterion=None)
    pilot = estimate(plain if model.family is None else replace(plain, family=None, transform="log1p"))
    used = pilot.problem.weights > 0
    level, members = float(sample.values[used].mean()), []
    for name in names:
        values = sample.rows.numbers(name)[used]
        if np.ptp(values) > 0:
            member = Control(name, _growth_like(pilot.model, level, values))
            scaled = member.standardised(values)
            members.append(replace(member, centre=float(scaled.mean()), unit=float(scaled.std())))
    if not members:
        return ()
    columns = np.where(used[:, None], Controls(tuple(members)).values(sample.rows), 0.0)
    solution = _loosened(pilot)
    products = _products(solution, columns)
    freedom = residual_freedom(solution.system) - max(solution.edf - pilot.estimate.edf, 0)
    is_clear, information = _clear_ones(products, freedom), np.diag(products)
    # A control without any surprises, such as a straight line, must not be blown up.
    units = np.sqrt(np.clip(information[:-1] / (information[-1] or 1.0), 1e-4, 1e4))
    return tuple(
        replace(member, unit=member.unit * float(unit), is_clear=bool(clear))
        for member, unit, clear in zip(members, units, is_clear, strict=True)
    )


def _growth_like(model: Model, level: float, values: Floats) -> Growth | None:
    """The scale on which a control that is in proportion to the series is a straight line in it."""
    scale, mean = model.scale, float(values.mean())
    if scale.power is None or values.min() < 0 or level <= 0:
        return None
    # Without an offset, values near zero would be extreme.
    offset = max(scale.shift / level, 1e-6 if values.min() > 0 else OFFSET)
    ceiling = float(values.max()) * (FAR_CEILING if model.growth is None else CEILING)
    return Growth(float(np.clip(1 - scale.power, 0, 1)), mean, offset * mean, ceiling)


def _loosened(pilot: Trial) -> Solution:
    """The pilot's solution if it also had to absorb a control's own season and slope."""
    problem, estimate = pilot.problem, pilot.estimate
    shares = np.array([LOOSE.get(penalty.name, np.inf) for penalty in problem.design.penalties])
    weights = np.minimum(estimate.penalty_weights, problem.balanced_penalty_weights * shares)
    return solve_accurately(System.of(problem, estimate.remainder), weights)


def _products(solution: Solution, columns: Floats) -> Floats:
    """The inner products of what the model leaves of these columns and, last, of the series."""
    system = solution.system
    together = np.column_stack([system.precision.on_grid(columns), system.y])
    return np.sum([left.T @ right for left, right in solution.misfit_factors(together)], axis=0)


def _clear_ones(products: Floats, freedom: float) -> Bools:
    """The controls that pass a t test, alone or given those that passed before them."""
    lengths = np.diag(products).copy()
    is_clear = np.zeros(len(products) - 1, dtype=bool)
    while (freedom := freedom - 1) >= 1 and products[-1, -1] > LEAST_NOVELTY * lengths[-1]:
        information = np.diag(products)[:-1]
        is_new = information > LEAST_NOVELTY * np.maximum(lengths[:-1], 1)
        explained = products[-1, :-1] ** 2 / np.where(is_new, information, np.inf) / products[-1, -1]
        critical = stdtrit(freedom, CHANCE_OF_A_FLUKE / len(is_clear) / 2) ** 2
        if not (passed := explained > critical / (critical + freedom)).any():
            break
        is_clear |= passed
        best = products[explained.argmax()]
        products = products - np.outer(best, best) / best[explained.argmax()]
    return is_clear
