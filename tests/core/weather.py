"""Daily demand that follows the temperature along a known curve."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.core.planted import noise


def comfort(temperature):
    """Lowest near 18 degrees, and steeper towards heat than towards cold."""
    gap = np.asarray(temperature, dtype=float) - 18
    return 3 * np.logaddexp(0, gap / 1.5) + 2 * np.logaddexp(0, -gap / 2)


def demand(seed, kept=0.0, correlation=0.6, days=400):
    """Buildings keep the share `kept` of the previous day's temperature."""
    rng, index = np.random.default_rng(seed), pd.date_range("2022-01-01", periods=days)
    weather = 6 * noise(rng, days, 0.7)
    felt = 18 + lfilter([1 - kept], [1, -kept], weather)
    y = 100 + 0.01 * np.arange(days) - 8 * (index.day_of_week > 4) + comfort(felt)
    return pd.DataFrame({"y": y + 1.5 * noise(rng, days, correlation), "temperature": 18 + weather}, index)
