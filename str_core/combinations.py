"""Which losses, remainder models and criteria are defined together."""

from str_core.errors import InputError
from str_core.estimators.base import Loss
from str_core.estimators.reweighted import Reweighted
from str_core.plain import Plain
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
]


def complete(
    loss: Loss, remainder: Remainder | None, criterion: Criterion | None
) -> tuple[Remainder, Criterion]:
    """Fills in the defaults: REML, and with it an AR(1) remainder. Refuses what is not defined."""
    criterion = criterion or REML()
    remainder = remainder or (AR() if isinstance(criterion, REML) else Independent())
    parts = (loss, remainder, criterion)
    for one, other, reason in UNDEFINED:
        clash = [next((part for part in parts if isinstance(part, kind)), None) for kind in (one, other)]
        if None not in clash:
            raise InputError(f"{clash[0]!r} cannot be combined with {clash[1]!r}: {reason}.")
    return remainder, criterion
