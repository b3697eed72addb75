"""The part of `Fit` that scores rows and finds events."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from str_core.base.keywords import checks_keywords, from_arguments
from str_core.monitoring.hindsight import Hindsight
from str_core.monitoring.settings import Sensitivity
from str_core.results.fit_components import FitComponents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitAnomalies(FitComponents):
    @cached_property
    def hindsight(self) -> Hindsight:
        """Internal: what scores the rows."""
        return Hindsight(self.fitted_model)

    @checks_keywords()
    def score(
        self,
        new: Any = None,
        *,
        false_alarms_per_year: float | None = None,
        false_alarms_per_1000_rows: float | None = None,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str = 0.0,
        min_duration: float | str = 1,
    ) -> pd.DataFrame:
        """Give each row its expected value, normal range, score and flag, on the original scale.

        A row is flagged exactly when it is outside its range, which is exactly when its score is above 1.
        `Monitor` describes the settings in full.

        Parameters
        ----------
        new : Series, DataFrame or array, optional
            Rows that the fit has not seen, given like the fitted data. They are scored without a refit, and
            no score depends on a later row. Pass all the rows since the fit, so that runs and shifts carry
            over. By default the fitted rows are scored, with hindsight.
        false_alarms_per_year : float, optional
            The false events to allow in a year. By default 2, or one in 500 rows if that is rarer.
        false_alarms_per_1000_rows : float, optional
            The same rate by rows, for a series without dates.
        direction : {"both", "up", "down"}
            The side on which to flag rows.
        min_size : float or str
            The smallest deviation to flag: in the data's units, or a share like "10%".
        min_duration : float or str
            How long flags or a gap must last to be an event: in steps, or like "30min".

        Returns
        -------
        DataFrame
            A row for each input row, with `y`, `expected`, `expected_lower`, `expected_upper`, `score` and
            `is_anomaly`. The score is the deviation as a multiple of its threshold. It is NaN where the value
            or a covariate is missing.

        Raises
        ------
        InputError
            If a setting is unknown or not valid, or `new` lacks a column that the model reads.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> str_core.decompose(y).score([100.5, 130.0])["is_anomaly"].tolist()
        [False, True]
        """
        return self.hindsight.score(new, from_arguments(Sensitivity, locals())).table()

    @checks_keywords()
    def anomalies(
        self,
        new: Any = None,
        *,
        false_alarms_per_year: float | None = None,
        false_alarms_per_1000_rows: float | None = None,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str = 0.0,
        min_duration: float | str = 1,
    ) -> pd.DataFrame:
        """Merge the flagged rows of `score`, and the gaps in the data, into events.

        `Monitor` describes the settings in full.

        Parameters
        ----------
        new : Series, DataFrame or array, optional
            Rows that the fit has not seen, as for `score`. By default the fitted rows are searched.
        false_alarms_per_year : float, optional
            The false events to allow in a year. By default 2, or one in 500 rows if that is rarer.
        false_alarms_per_1000_rows : float, optional
            The same rate by rows, for a series without dates.
        direction : {"both", "up", "down"}
            The side on which to flag rows.
        min_size : float or str
            The smallest deviation to flag: in the data's units, or a share like "10%".
        min_duration : float or str
            How long flags or a gap must last to be an event: in steps, or like "30min".

        Returns
        -------
        DataFrame
            A row for each event, strongest first, with these columns:

            - `start`, `end` and `peak` are its first and last times, and the one furthest from expected.
            - `direction` is "up", "down", or "none" for missing data.
            - `score` is its highest score.
            - `kind` is "spike" (one or two rows), "sustained", "level_shift" or "missing".
            - `rows` counts its flagged or missing rows.
            - `observed`, `expected`, `expected_lower` and `expected_upper` are the values at the peak.
            - `explanation` lists the parts of the expected value.
            - `test` is the test that raised the first flag: "size", "jump", "run", "collapse" or "gap".

        Raises
        ------
        InputError
            As for `score`.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> y[40] = 130
        >>> str_core.decompose(y, robust=True).anomalies()[["start", "direction", "kind"]]
           start direction   kind
        0     40        up  spike
        """
        return self.hindsight.score(new, from_arguments(Sensitivity, locals())).events()

    @checks_keywords()
    def plot_anomalies(
        self,
        new: Any = None,
        *,
        false_alarms_per_year: float | None = None,
        false_alarms_per_1000_rows: float | None = None,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str = 0.0,
        min_duration: float | str = 1,
    ) -> "Figure":
        """Plot the normal range, the flagged rows and the events. `Monitor` describes the settings in full.

        Parameters
        ----------
        new : Series, DataFrame or array, optional
            Rows that the fit has not seen, as for `score`. By default the fitted rows are plotted.
        false_alarms_per_year : float, optional
            The false events to allow in a year. By default 2, or one in 500 rows if that is rarer.
        false_alarms_per_1000_rows : float, optional
            The same rate by rows, for a series without dates.
        direction : {"both", "up", "down"}
            The side on which to flag rows.
        min_size : float or str
            The smallest deviation to flag: in the data's units, or a share like "10%".
        min_duration : float or str
            How long flags or a gap must last to be an event: in steps, or like "30min".

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            As for `score`.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> figure = str_core.decompose(y).plot_anomalies([100.5, 130.0], direction="up")
        """
        from str_core.results import plots

        scored = self.hindsight.score(new, from_arguments(Sensitivity, locals()))
        return plots.anomalies(self.state, new, scored.table(), scored.events())
