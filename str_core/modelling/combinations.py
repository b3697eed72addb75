"""Which losses, remainder models and criteria are defined together."""

from functools import cache
from itertools import permutations

from str_core.base.errors import InputError
from str_core.base.plain import Plain
from str_core.estimators.base import Loss
from str_core.estimators.convex import Convex, Matched
from str_core.estimators.counts import Family
from str_core.estimators.least_squares import Squared
from str_core.estimators.reweighted import Reweighted
from str_core.remainders.autoregressive import AR
from str_core.remainders.base import Independent, Remainder
from str_core.remainders.known import KnownCovariance
from str_core.selection.base import Criterion
from str_core.selection.cross_validation import LeaveOneOut
from str_core.selection.reml import REML

UNDEFINED: list[tuple[type[Plain], type[Plain] | tuple[type[Plain], ...], str]] = [
    (
        LeaveOneOut,
        (AR, KnownCovariance),
        "with correlated remainders, e / (1 − h) is not the leave-one-out error. Use REML or KFold",
    ),
    (
        Reweighted,
        KnownCovariance,
        "outliers are judged against an independent or autoregressive remainder. Use one of those, or "
        "leave the outliers out with `exclude`",
    ),
    (Convex, REML, "it has no likelihood in closed form. Use KFold, or Matched for λs derived from REML"),
    (
        Convex,
        (AR, KnownCovariance),
        "the convex program treats each row alone. Leave `remainder` out, or use the Huber or bisquare loss",
    ),
    (Convex, LeaveOneOut, "it is not linear in y, so it has no leverages. Use KFold or Matched"),
    (Family, Convex, "a count likelihood is a loss of its own. Use the squared, Huber or bisquare loss"),
    (
        Family,
        (AR, KnownCovariance),
        "counts are taken as independent, given their means. Leave the remainder out",
    ),
    (Matched, (Squared, Reweighted), "it serves convex losses, and this one can use REML itself"),
]


def complete(
    loss: Loss, remainder: Remainder | None, criterion: Criterion, family: Family | None = None
) -> tuple[Remainder, Criterion]:
    """Fills in the default remainder, which is AR(1) under REML. Refuses what is not defined."""
    remainder = remainder or (AR() if criterion.estimates_remainder and family is None else Independent())
    parts = (loss, remainder, criterion, family)
    if clash := _clash(*map(type, parts)):
        one, other, reason = clash
        raise InputError(f"{parts[one]!r} cannot be combined with {parts[other]!r}: {reason}.")
    return remainder, criterion


@cache
def _clash(*types: type) -> tuple[int, int, str] | None:
    """The places of the first two types that are not defined together, and the reason."""
    for one, other, reason in UNDEFINED:
        for first, second in permutations(range(len(types)), 2):
            if issubclass(types[first], one) and issubclass(types[second], other):
                return first, second, reason
    return None
