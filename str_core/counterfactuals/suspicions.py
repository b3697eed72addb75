"""Signs that the question is badly put: a control that was hit too, or a change that began before `start`."""

from dataclasses import replace

import numpy as np

from str_core.base.errors import InputError, collected_warnings, warn
from str_core.counterfactuals.controlled import Controlled
from str_core.counterfactuals.counterfactual import Counterfactual
from str_core.counterfactuals.experiment import Experiment, spelled
from str_core.counterfactuals.gaps import the_controls
from str_core.counterfactuals.placebos import PATHS
from str_core.counterfactuals.weights import coefficients_of_controls, slopes_of_controls
from str_core.inference.episodes import episodes
from str_core.inference.state import FittedState
from str_core.modelling.automatic import AutoModel

MOST_CHECKED = 3
# The standard errors by which a control must depart. It is high because there are several looks at each.
CLEAR_DEPARTURE = 3.5
# The departure must also move the effect by this many of its standard errors.
LEAST_HARM = 0.5
# A step shows best early on, before the forecast has grown vague. So these shares of the window are tested.
SHARES_OF_WINDOW = (1 / 9, 1 / 3, 1)
# A hit control makes those like it depart too. They are named only if they go this share of the way.
RIVAL_SHARE = 0.6
RECENT_ROWS = 3
PASSING = ("spike", "halt")


def warn_of_hit_controls(experiment: Experiment, real: Counterfactual, model: AutoModel) -> None:
    """Analyse the weightiest controls themselves, from their own past and then from the others."""
    names, slopes = _weightiest(experiment, real.fit.state), slopes_of_controls(real.fit.state).abs()
    # The standard error of the effect, as the sum over rows that it is unless the series is a rate.
    error = real.drawn_effects[-1].std() * (np.count_nonzero(real.weights) if real.fit.model.per else 1)

    def departed(controls: tuple[str, ...]) -> list[str]:
        scores = {}
        for name in names:
            score, total = _departure(experiment, name, model, tuple(one for one in controls if one != name))
            if score > CLEAR_DEPARTURE and slopes[name] * abs(total) > LEAST_HARM * error:
                scores[name] = score
        return [name for name, score in scores.items() if score >= RIVAL_SHARE * max(scores.values())]

    hit, source = departed(()), "own past"
    if not hit and len(experiment.controls) > 1:
        hit, source = departed(experiment.controls), "usual relation to the other controls"
    if hit:
        its, it = ("its", "that control") if len(hit) == 1 else ("their", "any that it touched")
        warn(
            f"In the window, {the_controls(hit)} departed from {its} {source}. If the intervention did "
            f"that, the effect is wrong: leave out {it}. If the cause is another one that the series "
            "shares, all is well."
        )


def _weightiest(experiment: Experiment, state: FittedState) -> list[str]:
    """The controls with the largest coefficients, and with changes at `start` that are unlike the others'."""
    term, coefficients = coefficients_of_controls(state)
    if not term.members:
        return []
    values = np.column_stack(
        [one.standardised(experiment.frame[one.column].to_numpy()) for one in term.members]
    )
    before, during = (
        values[part[experiment.usable[part]]] for part in (experiment.history, experiment.window)
    )
    changes = (during.mean(axis=0) - before[-len(during) :].mean(axis=0)) * np.sign(coefficients)
    oddness = np.abs(changes - np.median(changes))
    weights = np.abs(coefficients) * (oddness + oddness.mean() + 1e-9)
    return [term.columns[place] for place in np.argsort(-weights, kind="stable")[:MOST_CHECKED]]


def _departure(
    experiment: Experiment, name: str, model: AutoModel, others: tuple[str, ...]
) -> tuple[float, float]:
    """The control's largest running total of observed less expected, in standard errors, and its last."""
    own = replace(experiment, frame=experiment.frame[[name, *others]], value=name)
    try:
        with collected_warnings():
            trial = Counterfactual.of(own, Controlled(model, others), own.history, own.window, PATHS)
    except InputError:
        return 0.0, 0.0
    ends = np.ceil(np.array(SHARES_OF_WINDOW) * len(trial.effects)).astype(int) - 1
    # The floor keeps rounding from counting as a departure of a control that has no noise.
    floor = 1e-6 * own.frame[name].std() * (ends + 1)
    scores = np.abs(trial.effects[ends]) / (trial.drawn_effects[ends].std(axis=1) + floor)
    return float(scores.max()), float(trial.effects[-1])


def warn_of_recent_shock(state: FittedState) -> None:
    rows = state.sample.rows
    recent = np.sort(rows.time[state.problem.weights > 0])[-RECENT_ROWS]
    if firsts := [
        one.rows[0]
        for one in episodes(state)
        if rows.time[one.rows[-1 if one.kind in PASSING else 0]] >= recent
    ]:
        warn(
            f"The series has a shock at {spelled(rows, min(firsts))}, up to the window, and the "
            "interval allows for not knowing whether it would have lasted. If the intervention caused it, "
            "give that time as `start`. If it was a one-off, leave it out with `exclude`, and if it is a new "
            "level, put a level shift among the `effects`."
        )
