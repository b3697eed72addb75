"""Which losses, remainder models and criteria are defined together."""

from functools import cache
from itertools import permutations

from str_core.base.errors import InputError
from str_core.base.plain import Plain
from str_core.estimators.base import Loss
from str_core.estimators.convex import Convex
from str_core.estimators.counts import Family
from str_core.estimators.reweighted import Reweighted
from str_core.remainders.autoregressive import AR
from str_core.remainders.base import Remainder
from str_core.remainders.known import KnownCovariance
from str_core.selection.base import Criterion
from str_core.selection.cross_validation import LeaveOneOut
from str_core.selection.reml import REML

# The first that applies is reported. Those of convex losses lead, since their remedies suit any remainder.
UNDEFINED: list[tuple[type[Plain], type[Plain] | tuple[type[Plain], ...], str]] = [
    (Family, Convex, "a count likelihood is a loss of its own. Use the squared, Huber or bisquare loss"),
    (
        Convex,
        (REML, LeaveOneOut),
        "it has no likelihood and no leverages. Use KFold, or Matched for λs derived from REML",
    ),
    (
        KnownCovariance,
        (Family, Reweighted),
        "each row's weight would follow from the fit, and not from the matrix. Use an AR or independent "
        "remainder",
    ),
    (
        LeaveOneOut,
        (AR, KnownCovariance),
        "with correlated remainders, e / (1 − h) is not the leave-one-out error. Use KFold",
    ),
]


def require_defined(loss: Loss, remainder: Remainder, criterion: Criterion, family: Family | None) -> None:
    parts = (loss, remainder, criterion, family)
    if clash := _clash(*map(type, parts)):
        one, other, reason = clash
        raise InputError(f"{parts[one]!r} cannot be combined with {parts[other]!r}: {reason}.")


@cache
def _clash(*types: type) -> tuple[int, int, str] | None:
    """The places of the first two types that are not defined together, and the reason."""
    for one, other, reason in UNDEFINED:
        for first, second in permutations(range(len(types)), 2):
            if issubclass(types[first], one) and issubclass(types[second], other):
                return first, second, reason
    return None
