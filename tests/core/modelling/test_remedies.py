"""Whatever a diagnosis, warning or error advises, the model that raised it must accept."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import str_core as s
from str_core.inference.diagnostics import Check
from str_core.modelling.remedies import advice
from tests.core.planted import noise

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")

DAYS = pd.date_range("2024-01-01", periods=42)
RANDOM = np.random.default_rng(0)
COUNTS = pd.DataFrame({"y": RANDOM.poisson(40 + 20 * (DAYS.day_of_week == 5)), "w": 1.0, "n": 100}, DAYS)
WITH_ZERO = COUNTS.assign(y=COUNTS["y"].mask(DAYS[5] == DAYS, 0))
NEGATIVE = COUNTS.assign(y=COUNTS["y"] - 40.5)
UNEVEN = COUNTS.reset_index(drop=True).set_axis(np.cumsum(RANDOM.uniform(0.5, 1.5, 42)))
WEEK = [s.Trend(), s.Seasonal("week", knots=1)]
FIXED = [s.Trend(tt=30), s.Seasonal("week", knots=1, ss=1)]
KNOWN = s.KnownCovariance.from_covariance(np.eye(42))

MODELS = {
    "default": (s.AutoModel(), COUNTS),
    "additive, with a zero": (s.AutoModel(multiplicative=False), WITH_ZERO),
    "multiplicative": (s.AutoModel(multiplicative=True), COUNTS),
    "negative": (s.AutoModel(), NEGATIVE),
    "uneven": (s.AutoModel(), UNEVEN),
    "root": (s.AutoModel(transform=0.5), WITH_ZERO),
    "rate": (s.AutoModel(per="n"), COUNTS),
    "leave one out": (s.AutoModel(criterion="loo"), COUNTS),
    "poisson": (s.AutoModel(family="poisson"), COUNTS),
    "negative binomial": (s.AutoModel(family="negative_binomial", robust=True), COUNTS),
    "decay": (s.AutoModel(effects=[s.ShiftAndDecay(DAYS[20])]), COUNTS),
    "known": (s.Model([s.SplineTrend(3), s.Fourier("week", 2)], remainder=KNOWN), COUNTS),
    "absolute": (s.Model(FIXED, loss="absolute"), COUNTS),
    "lasso": (s.Model(FIXED, loss="lasso"), COUNTS),
}


def without_options(model, **changes):
    return changes | ({"multiplicative": None} if isinstance(model, s.AutoModel) else {})


def either(model, automatic, explicit):
    return automatic if isinstance(model, s.AutoModel) else explicit


def adding(model, term):
    name = either(model, "effects", "terms")
    return {name: [*getattr(model, name), term]}


# What a user would do on reading each remedy of a diagnosis. Those that edit a term start from `fit.model`.
ACTIONS = {
    r"set `ar` to (\d)": lambda model, order: either(
        model, {"ar": int(order)}, {"remainder": s.AR(int(order))}
    ),
    "use `robust`": lambda model: either(model, {"robust": True}, {"loss": "bisquare"}),
    "use `multiplicative`": lambda model: either(
        model, {"multiplicative": True}, {"growth": s.Growth(1, 40, 1, 100)}
    ),
    "turn `multiplicative` off": lambda model: either(model, {"multiplicative": False}, {"growth": None}),
    "use the `transform` log without": lambda model: without_options(model, transform="log"),
    "use a milder `transform` or none": lambda model: {"transform": None},
    "use the `family` negative_binomial without": lambda model: without_options(
        model, family="negative_binomial", transform=None
    ),
    r"use the `family` (\w+)": lambda model, family: {"family": family},
    "leave `family` out": lambda model: {"family": None},
    "give the rows `weights`": lambda model: {"weights": "w"},
    "leave .* out with `exclude`": lambda model, first: {"exclude": [(first, first)]},
    "explain those rows with interventions": lambda model, first: adding(model, s.Spike(first)),
    "add the cycle or covariate|add that cycle": lambda model: adding(model, s.Seasonal(5, knots=1)),
}
NEEDS_A_TIME = ("leave .*", "explain")


def edited_term(fit, words):
    """The fit's model with the settings that these words name."""
    place = 0 if "trend" in words else 1
    settings = {"knots": 3, "st": 0.5, "min_bandwidth": 5}
    named = {name: value for name, value in settings.items() if f"`{name}`" in words}
    terms = list(fit.model.terms)
    named |= {"spacing": None} if hasattr(terms[place], "spacing") else {}
    terms[place] = s.Seasonal("week") if "`Seasonal`" in words else replace(terms[place], **named)
    return replace(fit.model, terms=terms)


@pytest.mark.parametrize("name", MODELS)
def test_each_remedy_of_each_diagnosis_is_accepted(name):
    model, frame = MODELS[name]
    fit = model.fit(frame, value="y")
    season = next((term for term in fit.terms if term.whole_cycle), None)
    tests = ["seasonality_year", "autocorrelation", "spread_over_time", "mirror_week"]
    tests += ["spread_by_level", "dispersion" if model.family else "tails"]
    checks = [Check(test, 9, 0, size, True, "") for test in tests for size in (0.3, 3)]
    checks.append(Check("seasonality_week", 9, 0, 1, True, "", season))
    assert {check.name.partition("_")[0] for check in fit.diagnosis.checks} <= {
        check.name.partition("_")[0] for check in checks
    }
    remedies = {words for check in checks for words in advice(fit.fitted_model, check).split(", or ")}
    changed = set()
    for words in remedies:
        if "in a Model with" in words:
            changed.add(edited_term(fit, words))
            continue
        pattern, found = next((one, found) for one in ACTIONS if (found := re.match(one, words, re.I)))
        given = [frame.index[1]] if pattern.startswith(NEEDS_A_TIME) else found.groups()
        changed.add(replace(model, **ACTIONS[pattern](model, *given)))
    for other in changed:
        assert np.isfinite(other.fit(frame, value="y").sigma)


def test_correlated_counts_are_advised_a_remainder_that_cures_them():
    days = pd.date_range("2023-01-01", periods=300)
    series = pd.Series(RANDOM.poisson(300 * np.exp(0.3 * noise(RANDOM, 300, 0.6))), days)
    model = s.Model([s.Trend(tt=np.inf)], family="poisson")
    assert "set `ar` to 1" in " ".join(model.fit(series).warnings)
    assert replace(model, remainder=s.AR(1)).fit(series).warnings == ()


def fitting(frame=COUNTS, then=lambda fit: fit, **given):
    """A call that takes changes to the options of a Model, or without `terms` of the automatic model."""

    def call(frame=frame, then=then, **changes):
        options = given | changes
        return then((s.Model if "terms" in options else s.AutoModel)(**options).fit(frame, value="y"))

    return call


SHIFT, TWIN = s.LevelShift(DAYS[20]), s.LevelShift(DAYS[20], name="twin")
REPEATED = pd.concat([COUNTS, COUNTS[:2]])
# A call, the remedies in its error, and the changes by which a user would follow each.
ERRORS = [
    (
        fitting(terms=FIXED, family="poisson", loss="absolute", criterion="matched"),
        "Use the squared, Huber or bisquare loss",
        [{"loss": loss} for loss in ("squared", "huber", "bisquare")],
    ),
    *(
        (
            fitting(terms=FIXED, loss="lasso", criterion=criterion, remainder=s.AR()),
            "Use KFold, or Matched",
            [{"criterion": "kfold"}, {"criterion": "matched"}],
        )
        for criterion in ("reml", "loo")
    ),
    *(
        (
            fitting(terms=WEEK, remainder=KNOWN, **clash),
            "Use an AR or independent remainder",
            [{"remainder": s.AR()}, {"remainder": s.Independent()}],
        )
        for clash in ({"family": "poisson"}, {"loss": "huber"})
    ),
    (fitting(ar=1, criterion="loo", family="poisson"), "Use KFold", [{"criterion": "kfold"}]),
    (fitting(terms=WEEK, remainder=KNOWN, criterion="loo"), "Use KFold", [{"criterion": "kfold"}]),
    (fitting(family="poisson", transform="log"), "Leave `transform` out", [{"transform": None}]),
    (fitting(family="poisson", per="n"), "Leave `family` out", [{"family": None}]),
    (fitting(NEGATIVE, family="poisson"), "leave `family` out", [{"family": None}]),
    *(
        (fitting(frame, **clash), "Leave `multiplicative` out", [{"multiplicative": None}])
        for frame, clash in [
            (COUNTS, {"family": "poisson", "multiplicative": False}),
            (COUNTS, {"transform": "log", "multiplicative": True}),
            (NEGATIVE, {"multiplicative": True}),
        ]
    ),
    (
        fitting(WITH_ZERO, transform="log"),
        '"log1p" or a power such as 0.5',
        [{"transform": "log1p"}, {"transform": 0.5}],
    ),
    (fitting(NEGATIVE, transform="log"), "Use no transform", [{"transform": None}]),
    (
        fitting(effects=[s.ShiftAndDecay(DAYS[-2])], family="poisson"),
        "Give it a `rate`",
        [{"effects": [s.ShiftAndDecay(DAYS[-2], rate=0.7)]}],
    ),
    (fitting(UNEVEN, ar=2), r"Use AR\(1\)", [{"ar": 1}]),
    (fitting(ar=30), "Use a lower order", [{"ar": 3}]),
    (
        fitting(UNEVEN, terms=[s.Trend()], remainder=s.AR(coefficients=[-0.3])),
        "at least 0",
        [{"remainder": s.AR(coefficients=[0])}],
    ),
    (fitting(UNEVEN, timezone="UTC"), "Leave `timezone` out", [{"timezone": None}]),
    (fitting(criterion=s.KFold(2, 50)), "Use a smaller gap", [{"criterion": s.KFold(2, 5)}]),
    (fitting(REPEATED, lambda fit: fit.aic), "Set `ar` to 0", [{"ar": 0}, {"frame": COUNTS}]),
    (
        fitting(then=lambda fit: fit.cross_validate(s.REML())),
        r"with KFold\(folds, gap\)\.$",
        [{"then": lambda fit: fit.cross_validate(s.KFold(3, 2))}],
    ),
    (
        fitting(then=lambda fit: fit.quantiles(), terms=WEEK, family="poisson"),
        "a new Model of the same terms",
        [{"family": None, "loss": s.Quantile([0.1, 0.5, 0.9])}],
    ),
    (
        fitting(terms=FIXED, loss=s.Absolute(max_iterations=2), remainder=KNOWN, criterion="matched"),
        "raise `max_iterations`, or use the squared loss",
        [{"loss": s.Absolute(max_iterations=100)}, {"loss": "squared"}],
    ),
    (
        fitting(terms=[s.Trend(tt=1e12)]),
        "Use inf, which is exact, a smaller λ",
        [{"terms": [s.Trend(tt=value)]} for value in (np.inf, 100)],
    ),
    (fitting(terms=[*WEEK, SHIFT, TWIN]), r"Remove one of them\.$", [{"terms": [*WEEK, SHIFT]}]),
    (
        fitting(terms=[s.Trend(tt=0, knots=60)]),
        "put the λ 'trend.tt' above 0, or reduce 'trend.knots'",
        [{"terms": [s.Trend(tt=1, knots=60)]}, {"terms": [s.Trend(tt=0, knots=6)]}],
    ),
]


@pytest.mark.parametrize(("call", "remedies", "changes"), ERRORS, ids=[case[1] for case in ERRORS])
def test_each_remedy_of_an_error_removes_it(call, remedies, changes):
    with pytest.raises(s.InputError, match=remedies):
        call()
    for change in changes:
        assert call(**change) is not None


def test_the_remedies_of_an_unbounded_decay_rate_remove_the_warning():
    spiked = COUNTS.assign(y=100 + noise(np.random.default_rng(1), 42) + 30 * (DAYS[20] <= DAYS))
    call = fitting(
        spiked, lambda fit: " ".join(fit.warnings), terms=[s.Trend(tt=np.inf), s.ShiftAndDecay(DAYS[20])]
    )
    assert "A Spike, a LevelShift or no term" in call()
    for terms in ([s.Spike(DAYS[20])], [SHIFT], []):
        assert "rate" not in call(terms=[s.Trend(tt=np.inf), *terms])
