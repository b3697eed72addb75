"""Finding the country whose holidays stand out in the residuals of a fit without holidays.

Under the prior, each holiday has either no effect or, with equal probability, an effect of the same sign as
the country's other holidays. So a calendar gains from each holiday that stands out, and loses a little from
each one that does not.
"""

import warnings
from functools import lru_cache

import numpy as np
from scipy import special

from str_core.base.arrays import Floats, Ints, normal_scores
from str_core.data.months import DAY
from str_core.modelling.model import Trial
from str_core.seasons import holidays

# An upper bound on the probability of naming a country when the data is only noise.
FALSE_COUNTRY = 0.002
# The prior standard deviation of a holiday's effect on the normal score of its day.
USUAL_SIZE = 2.0
# Listing a calendar takes time for each year and country, and this many years are enough evidence.
MOST_YEARS = 8
SHORTLIST = 20
# A region is mentioned if its log-likelihood leads the next one's by this much.
CLEAR_LEAD = 5.0


def likeliest_country(pilot: Trial) -> tuple[str | None, str]:
    """Return the country's code or None, and a note for the fit's warnings."""
    rows = pilot.problem.rows
    if rows.local is None or rows.clock.step_days > 1:
        return None, "Holidays can be found only in dated rows of a day or less, so none were added."
    days, scores = _daily_scores(pilot)
    first, last = holidays.years_of(days[[0, -1]]).tolist()
    years, countries = range(max(first, last - MOST_YEARS + 1), last + 1), holidays.countries()

    def evidence(code: str) -> float:
        return _evidence(days, scores, *_calendar(code, years))

    # A federal country has few national holidays, so its evidence is averaged with that of its regions.
    by_region = {
        country: {code: evidence(code) for code in (country, *countries[country])}
        for country in sorted(countries, key=evidence)[-SHORTLIST:]
    }
    averages = {
        country: special.logsumexp([*own.values()], b=1 / len(own)) for country, own in by_region.items()
    }
    best = max(averages, key=averages.__getitem__)
    if averages[best] < np.log(len(countries) / FALSE_COUNTRY):
        return None, "No country's holidays stand out in the data, so none were added."
    note = f"The holidays of {best!r} explain the data best, and were added."
    region, *others = sorted(by_region[best], key=by_region[best].__getitem__, reverse=True)
    if region != best and by_region[best][region] > by_region[best][others[0]] + CLEAR_LEAD:
        note += f" Those of its region {region!r} fit better still."
    return best, note


def _daily_scores(pilot: Trial) -> tuple[Ints, Floats]:
    """How far each day lies from what its neighbours predict. Rows that a robust fit set aside count."""
    problem = pilot.problem
    used = problem.weights > 0
    days, day = np.unique(problem.rows.wall("")[used] // DAY, return_inverse=True)
    means = np.bincount(day, pilot.residuals()[used]) / np.bincount(day)
    correlation = max(float(means[1:] @ means[:-1] / (means @ means or 1.0)), 0.0)
    neighbours = np.convolve(means, [1, 0, 1])[1:-1]
    return days, normal_scores(means - correlation / (1 + correlation**2) * neighbours)


@lru_cache(maxsize=2048)
def _calendar(code: str, years: range) -> tuple[Ints, Ints]:
    """Return the days of a calendar's holidays, and for each an integer that stands for its name."""
    # Some calendars warn of years that they cover only in part.
    with warnings.catch_warnings(action="ignore"):
        names = holidays.published_holidays(holidays.with_days_off(code), years)
    return np.array(list(names), dtype=int), np.unique(list(names.values()), return_inverse=True)[1]


def _evidence(days: Ints, scores: Floats, holiday_days: Ints, names: Ints) -> float:
    """The logarithm of the Bayes factor against no effects, for half-normal effects of either sign."""
    seen = np.isin(holiday_days, days)
    counts = np.bincount(names[seen])
    sums = np.bincount(names[seen], scores[np.searchsorted(days, holiday_days[seen])])
    growth = 1 + counts * USUAL_SIZE**2
    sizes = np.outer([-1, 1], sums * USUAL_SIZE / np.sqrt(growth))
    if_effect = np.log(2 / np.sqrt(growth)) + sizes**2 / 2 + special.log_ndtr(sizes)
    by_sign = (np.logaddexp(0, if_effect) - np.log(2)).sum(axis=1)
    return float(special.logsumexp(by_sign) - np.log(2))
