"""The function `impact`, which checks its arguments and runs the steps in order."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from str_core.base.errors import InputError, collected_warnings, warn
from str_core.base.keywords import checks_keywords
from str_core.base.plain import is_count
from str_core.counterfactuals.controlled import Controlled
from str_core.counterfactuals.counterfactual import Counterfactual
from str_core.counterfactuals.experiment import Experiment
from str_core.counterfactuals.gaps import with_whole_controls
from str_core.counterfactuals.placebos import Placebos
from str_core.counterfactuals.result import Impact
from str_core.counterfactuals.suspicions import warn_of_hit_controls, warn_of_recent_shock
from str_core.data.bounds import Bounds
from str_core.data.transforms import TransformName
from str_core.estimators.base import Loss
from str_core.estimators.counts import Family
from str_core.inference.tables import normal_quantile
from str_core.modelling.automatic import AUTO, AutoModel, given_or_automatic
from str_core.modelling.model import Model
from str_core.seasons.cycles import Cycle, cycle_columns
from str_core.selection.base import Criterion
from str_core.terms.base import Term

PATHS = 4000


@checks_keywords(model_replaces=AutoModel)
def impact(
    data: Any,
    start: Any,
    end: Any = None,
    controls: Any = (),
    *,
    time: Hashable | None = None,
    value: Hashable | None = None,
    level: float = 95,
    placebos: int | None = None,
    model: Model | AutoModel | None = None,
    loss: Loss | None = None,
    periods: Cycle | Sequence[Cycle] | None = None,
    covariates: Sequence[str | Term] = (),
    effects: Sequence[Term] = (),
    holidays: str | Iterable[Any] | None = None,
    ar: int | None = None,
    robust: bool | None = None,
    detect_shifts: bool = False,
    multiplicative: bool | None = None,
    bounds: Bounds = "auto",
    criterion: Criterion | str | None = None,
    transform: TransformName = None,
    family: Family | str | None = None,
    timezone: str | None = None,
    weights: str | None = None,
    per: str | None = None,
    exclude: Sequence[tuple[Any, Any]] = (),
) -> Impact:
    """Estimate what an intervention did, by comparing the series with what would have happened without it.

    The rows before `start` are fitted, and forecast over the window with the help of the controls. The fit
    sees no later value of the series. The intervals allow for correlated noise, for the doubt about the trend
    and the coefficients, and for how the same analysis fares at earlier dates. `AutoModel` describes the
    options from `periods` on in full.

    Parameters
    ----------
    data : Series, DataFrame or array
        The series before and during the intervention, in any form that `decompose` takes.
    start : date, text or number
        When the intervention began, such as "2020-03-16" or "2020-03". A time without a zone is on the
        series' clock.
    end : date, text or number, optional
        The last time to count, by default that of the last value. "2020-06" takes in that whole month.
    controls : list of str, DataFrame, Series or dict
        Series that move with this one, and that the intervention did not touch. They are columns of `data`,
        or come apart and are matched by time. Their coefficients are shrunk, so there may be up to 500,
        however short the history.
    time : str, optional
        The DataFrame's column of times. By default its date index, its one column of dates, or "ds".
    value : str, optional
        The DataFrame's column of values. By default "y", or its one numeric column that is neither a control
        nor read by the model.
    level : float
        The percentage that the intervals cover.
    placebos : int, optional
        The number of earlier dates to try, as far as the history has room. Each costs a fit. By default 10,
        or down to 5 beyond 5,000 rows.
    model : Model or AutoModel, optional
        The model of the history, in place of the options. The controls are added to it.
    loss : Squared, Huber, Bisquare, Absolute, Quantile or Lasso, optional
        What the fit minimises, in place of the model's own loss.
    periods : list of cycles or "auto", optional
        The seasonal cycles. By default the hour, day, week, month and year, as far as the data supports them.
    covariates : list of str or terms
        Columns that explain the series, or covariate terms. Unlike controls, they are not shrunk.
    effects : list of terms
        Further terms, such as `Easter()` or `LevelShift("2020-03-16")`.
    holidays : str or list of dates, optional
        A calendar's code such as "US", a list of dates, a column, or "auto".
    ar : int, optional
        The order of the autoregressive remainder, or 0 for an independent one.
    robust : bool, optional
        By default shocks are found. `False` does not look, and `True` also bounds every row's influence.
    detect_shifts : bool
        Whether each step that is found gets a term and a column of its own.
    multiplicative : bool, optional
        Whether seasons and noise grow with the level. By default the data decides.
    bounds : (low, high), "auto" or None
        Limits of what would have happened. "auto" is 0 below, for data that was never negative.
    criterion : REML, LeaveOneOut or KFold, optional
        How the smoothing parameters (λs) are chosen.
    transform : str or float, optional
        "log", "log1p", a Box-Cox power, or "boxcox" to have the power chosen.
    family : str, Poisson or NegativeBinomial, optional
        A count likelihood: "poisson" or "negative_binomial".
    timezone : str, optional
        The time zone whose clock the cycles and holidays follow.
    weights : str, optional
        A column of row weights, which are inverse relative variances.
    per : str, optional
        A column of denominators. The effect is then the change in the rate, value / per.
    exclude : list of (start, end)
        Windows of time whose rows neither affect the fit nor count in the total.

    Returns
    -------
    Impact
        The effect with its interval. Print it for a sentence.

    Raises
    ------
    InputError
        If an argument is unknown or not valid, the window has no value or over 20,000 rows, or fewer than 6
        observed times come before it.

    Warns
    -----
    STRWarning
        If a control is left out, has gaps or spikes of its own or seems to be hit too, if the window has gaps
        or comes right after a shock, or if the history has room for fewer than 5 placebos.

    Examples
    --------
    >>> random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=100)
    >>> shops = pd.DataFrame({"south": 200 + random.normal(0, 5, 100).cumsum()}, days)
    >>> shops["north"] = random.normal(shops["south"], 1) + 10 * (days >= "2024-03-31")
    >>> result = str_core.impact(shops, "2024-03-31", controls=["south"])
    >>> round(result.effect, -1), result.p_value < 0.05
    (100.0, True)
    """
    normal_quantile(level)
    if placebos is not None and not is_count(placebos, 0):
        raise InputError(f"`placebos` must be a whole number from 0, not {placebos!r}.")
    base, level = given_or_automatic(model, locals()), float(level)
    with collected_warnings() as caught:
        experiment = Experiment.read(data, (start, end), controls, base, time, value)
        experiment, fill_errors = with_whole_controls(experiment, of_controls := _for_controls(base))
        controlled = Controlled(base, experiment.controls, loss=loss)
        real = Counterfactual.of(
            experiment, controlled, experiment.history, experiment.window, PATHS, fill_errors
        )
        warn_of_recent_shock(real.fit.state)
        warn_of_hit_controls(experiment, real, of_controls)
        tried = Placebos.run(experiment, controlled, placebos, level)
    for text in caught:
        warn(text)
    return Impact(experiment, real, tried, level, tuple(dict.fromkeys([*caught, *real.fit.warnings])))


def _for_controls(model: Model | AutoModel) -> AutoModel:
    """The model of a control by itself. It shares the series' clock, and any cycles that read no column."""
    if isinstance(model, AutoModel):
        cycles = None if model.periods in (None, AUTO) else list(model.given_cycles)
    else:
        cycles = [term.whole_cycle for term in model.terms if term.whole_cycle is not None]
    periods = None if cycles is None or any(map(cycle_columns, cycles)) else cycles
    return AutoModel(periods=periods, timezone=model.timezone)
