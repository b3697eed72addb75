"""Invented hourly electricity demand of four sites, with temperature, holidays and planted incidents."""

import holidays
import numpy as np
import pandas as pd
from scipy.signal import lfilter

START, END = "2024-01-01", "2024-04-29 23:00"
FUTURE_HOURS = 48
COMFORTABLE = 18.0

# Mean load, the hours of the two daily peaks, load on a day off against a working day, and cooling load.
SITES = {
    "city": (900, (10, 15), 0.55, 1.0),
    "suburbs": (600, (8, 19), 1.10, 1.3),
    "industry": (1400, (9, 14), 0.40, 0.3),
    "coast": (300, (9, 20), 1.25, 0.8),
}
# Site, first hour, number of hours, and the factor on its load.
INCIDENTS = (
    ("city", "2024-02-13 14:00", 6, 0.55),
    ("suburbs", "2024-03-20 03:00", 1, 1.7),
    ("industry", "2024-04-09 08:00", 30, 0.75),
    ("coast", "2024-03-05 00:00", 20, np.nan),
    ("coast", "2024-04-29 15:00", 4, 1.4),
    ("city", "2024-04-29 21:00", 3, 0.5),
)
# The coast's last incident is under way at this time. It is over by END, when the city's has begun.
DURING_INCIDENT = "2024-04-29 17:00"


def simulate_demand() -> pd.DataFrame:
    """`site`, `time`, `demand`, `temperature`. The last two days have only a temperature forecast."""
    random = np.random.default_rng(2024)
    time = pd.date_range(START, pd.Timestamp(END) + pd.Timedelta(hours=FUTURE_HOURS), freq="h")
    hour, progress = time.hour.to_numpy(), np.linspace(0, 1, len(time))
    day_off = (time.day_of_week >= 5) | pd.Index(time.date).isin(holidays.country_holidays("AU", "VIC", 2024))

    def wandering(memory: float, spread: float) -> np.ndarray:
        return lfilter([spread * np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=len(time)))

    weather = 23 - 8 * progress**2 + 5 * np.cos(2 * np.pi * (hour - 15) / 24) + wandering(0.985, 3.5)
    frames = []
    for site, (mean, peaks, off_ratio, cooling) in SITES.items():
        temperature = (weather + wandering(0.9, 0.6)).round(1)
        activity = sum(np.exp(3 * (np.cos(2 * np.pi * (hour - peak) / 24) - 1)) for peak in peaks)
        shape = 0.7 + 0.06 * progress + 0.4 * activity * np.where(day_off, off_ratio, 1)
        demand = mean * (shape + cooling * 0.0012 * (temperature - COMFORTABLE) ** 2 + wandering(0.6, 0.015))
        for where, first, hours, factor in INCIDENTS:
            if where == site:
                demand[time.get_loc(first) :][:hours] *= factor
        demand[-FUTURE_HOURS:] = np.nan
        columns = {"site": site, "time": time, "demand": demand.round(1), "temperature": temperature}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
