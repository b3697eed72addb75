"""Proposing cycles of unknown length, from lines in a periodogram that stand far above their neighbours.

The strongest line is taken out with its harmonics, and the search goes on in what is left. Lengths are in
steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc

from str_core.base.arrays import Bools, Floats, Ints

# The accepted probabilities of finding any line in noise, and of wrongly extending a cycle to a multiple of
# its length.
FALSE_LINE, FALSE_MULTIPLE = 0.002, 1e-5
# A slow wave gets a trial fit if its p-value, without correction for the other frequencies, is below this.
WORTH_A_TRIAL = 0.02
# A line is compared with the median of up to this many frequencies on each side of it.
NEIGHBOURS = 20
FEWEST_TURNS, FEWEST_ROWS, MOST_STEPS = 3, 20, 20_000_000
CANDIDATES, MOST_LINES, MOST_MULTIPLE = 6, 8, 7
# A line must explain this share of the remaining variance. A long series has many lines that are real but too
# weak to matter.
LEAST_SHARE = 0.02
# A cycle of up to this many steps is given all its harmonics. A longer one gets the first few.
LONGEST_EXACT, FEW_HARMONICS = 168, 8
# A cycle this many times longer than another can modulate its amplitude, which gives the shorter one side
# lines.
SLOW_RATIO, SIDE_LINES = 20, 6
# A round period is preferred, unless it loses this much in twice the log-likelihood and drifts by this share
# of a turn over the series.
ROUNDING_LOSS, HARMLESS_DRIFT = 8.0, 0.05
# A changing pattern shifts its line a little. So an expected or whole period within this relative distance is
# preferred anyway.
NEAR_ENOUGH = 0.007


class Proposal(NamedTuple):
    periods: list[float]
    """The strongest first."""
    guess: float | None
    """The period of a slow wave that is worth a trial fit.

    With few turns, even a real one is not significant.
    """


def propose_periods(steps: Floats, values: Floats, expected: Sequence[float] = ()) -> Proposal:
    """Periods that are near one of the `expected`, or near a round number, are given as exactly that."""
    slots, slot = np.unique(np.rint(steps - steps.min()).astype(int), return_inverse=True)
    if len(slots) < FEWEST_ROWS or slots[-1] > MOST_STEPS or np.ptp(values) == 0:
        return Proposal([], None)
    left = _Spectrum(slots, np.bincount(slot, values / np.ptp(values)) / np.bincount(slot))
    waves: dict[float, Floats] = {}
    while len(waves) < MOST_LINES and (line := left.strongest_line(list(waves))):
        period: float | None = left.best_period(line, expected)
        while period is not None and period not in waves:
            waves[period] = left.pattern(period)
            left = _Spectrum(slots, left.values - waves[period])
            period = left.multiple_of(period)
        if period in waves:
            break
    guess, own = left.slow_wave(list(waves)), _without_harmonics(waves, left.length)
    # Each period is estimated again with the other cycles removed, so that they do not bias it.
    periods = [
        _Spectrum(slots, left.values + own[period]).best_period(period, expected, period)
        for period in sorted(own, key=lambda period: -own[period].var())
    ]
    return Proposal(list(dict.fromkeys(periods)), guess and left.best_period(guess, expected))


def _harmonics(period: float) -> Floats:
    return np.arange(1.0, int(period / 2 + 1e-6) + 1 if period <= LONGEST_EXACT else FEW_HARMONICS + 1)


def _without_harmonics(waves: dict[float, Floats], length: int) -> dict[float, Floats]:
    """Merge each harmonic into its longer cycle, unless it is the stronger, as a day can be within a week."""
    own: dict[float, Floats] = {}
    for period in sorted(waves, reverse=True):
        for longer in own:
            order = round(longer / period)
            if abs(1 / period - order / longer) * length > 0.75:
                continue
            # The harmonics of a pattern with a sharp edge fade as the square of their order.
            is_held = order <= _harmonics(longer)[-1]
            is_weak = waves[period].var() < own[longer].var() * (1 if is_held else 4 / order**2)
            if order <= 3 or is_weak or (is_held and period % 1):
                own[longer] = own[longer] + waves[period]
                break
        else:
            own[period] = waves[period]
    return own


class _Spectrum:
    """The periodogram of values at whole steps from 0, which may have gaps.

    The trend and most of the autocorrelation are removed first, so that slow waves do not leak into other
    lines.
    """

    def __init__(self, slots: Ints, values: Floats, signal: Floats | float = 0.0) -> None:
        """The autocorrelation is estimated from the values minus the `signal`."""
        self._slots, self.length = slots, int(slots[-1]) + 1
        self._slow = legvander(2 * slots / slots[-1] - 1, 2)
        self.values = values = values - self._slow @ np.linalg.lstsq(self._slow, values)[0]
        noise = values - signal
        before = noise[:-1] * (np.diff(slots) == 1)
        self._kept = float(np.clip(noise[1:] @ before / (before @ before or 1.0), -0.9, 1))
        self._shares = np.append(0.0, self._kept ** np.diff(slots))
        self._white = self._whitened(values)
        self._power = self._periodogram(self._white)

    def _whitened(self, columns: Floats) -> Floats:
        filtered = (columns.T - self._shares * np.roll(columns, 1, axis=0).T).T
        filtered[0] *= np.sqrt(1 - self._kept**2)
        return filtered

    def _periodogram(self, values: Floats, fineness: int = 1) -> Floats:
        on_grid = np.bincount(self._slots, values - values.mean())
        return np.abs(np.fft.rfft(on_grid, fineness * self.length)) ** 2 / len(values)

    def _wave(self, frequencies: Floats, *, is_white: bool = True) -> Floats:
        """The least-squares fit of these frequencies."""
        angles = 2 * np.pi * np.outer(self._slots, frequencies)
        columns = np.hstack([np.cos(angles), np.sin(angles), np.ones((len(angles), 1))])
        columns, values = (self._whitened(columns), self._white) if is_white else (columns, self.values)
        wave = columns @ np.linalg.lstsq(columns.T @ columns, columns.T @ values, rcond=1e-9)[0]
        return wave - wave.mean()

    def _misfit(self, frequencies: Floats) -> float:
        return float(np.var(self._white - self._wave(frequencies))) + 1e-300

    def _peak_near(self, frequency: float, orders: Floats) -> float:
        from scipy.optimize import minimize_scalar

        reach = 0.6 / self.length / orders[-1]
        limits, options = (frequency - reach, min(frequency + reach, 0.5)), {"xatol": 1e-3 * reach}
        return float(minimize_scalar(lambda f: self._misfit(orders * f), bounds=limits, options=options).x)

    def _peaks(self, known: Sequence[float]) -> Ints:
        """The indices of the periodogram's peaks, except those that the `known` periods account for."""
        beside = np.pad(self._power, 1)
        is_peak = (self._power >= np.maximum(beside[2:], beside[:-2])) & ~self._accounted_for(known)
        is_peak[:FEWEST_TURNS] = False
        return np.flatnonzero(is_peak & (self._white.std() > 1e-7))

    def _accounted_for(self, known: Sequence[float]) -> Bools:
        """Mark the frequencies at or beside a known harmonic or side line, where a changing pattern shows."""
        lines, orders = [np.zeros(0)], np.arange(-SIDE_LINES, SIDE_LINES + 1)
        for period in known:
            sides = [np.zeros(1), *(orders / other for other in known if other > SLOW_RATIO * period)]
            lines.append(np.add.outer(_harmonics(period) / period, np.concatenate(sides)).ravel())
        places = np.add.outer(np.rint(np.concatenate(lines) * self.length), [-1, 0, 1])
        return np.isin(np.arange(len(self._power)), places)

    def strongest_line(self, known: Sequence[float]) -> float | None:
        """The period of the strongest significant line, or None."""
        from scipy.ndimage import median_filter

        peaks, lines = self._peaks(known), {}
        ratios = self._power / (median_filter(self._power, 2 * NEIGHBOURS + 1) + 1e-300)
        for place in {
            place for by in (ratios, self._power) for place in peaks[np.argsort(by[peaks])[-CANDIDATES:]]
        }:
            period, size, chance = self._line_at(place)
            if chance * self.length < FALSE_LINE and size > LEAST_SHARE * self._white.var():
                lines[period] = size
        return max(lines, key=lines.__getitem__, default=None)

    def slow_wave(self, known: Sequence[float]) -> float | None:
        lines = [self._line_at(place) for place in self._peaks(known) if place <= NEIGHBOURS]
        sizes = {period: size for period, size, chance in lines if chance < WORTH_A_TRIAL}
        return max(sizes, key=sizes.__getitem__, default=None)

    def _line_at(self, place: int) -> tuple[float, float, float]:
        """Return a line's period, its variance, and its p-value without correction for other frequencies."""
        frequency = self._peak_near(place / self.length, np.ones(1))
        wave = self._wave(np.array([frequency]))
        gain = abs(1 - self._kept * np.exp(2j * np.pi * frequency)) ** 2
        chance = _chance(float(wave @ wave) / 2, self._periodogram(self._white - wave), place)
        return 1 / frequency, float(wave.var() / gain), chance

    def multiple_of(self, period: float) -> float | None:
        """Return a multiple of `period` whose other harmonics are significant, or None."""
        fine, chances = self._periodogram(self._white, 4), {}
        for count in range(2, min(MOST_MULTIPLE, int((self.length + 1) / FEWEST_TURNS / period)) + 1):
            orders = _harmonics(longer := round(count * period, 6))
            places = orders[orders % count > 0] / longer * self.length
            each = [_chance(fine[round(4 * place)], self._power, max(round(place), 2)) for place in places]
            chances[longer] = chdtrc(2 * len(each), -2 * np.log(np.maximum(each, 1e-300)).sum())
        best = min(chances, key=chances.__getitem__, default=None)
        return best if best and chances[best] < FALSE_MULTIPLE and self._white.std() > 1e-7 else None

    def best_period(self, rough: float, expected: Sequence[float], *earlier: float) -> float:
        """Refine a rough period, and round it if the data allows.

        An `earlier` one is kept unless contradicted.
        """
        # Higher harmonics pin the period down more sharply.
        orders, noise_only = _harmonics(rough)[:3], _Spectrum(self._slots, self.values, self.pattern(rough))
        frequency = noise_only._peak_near(noise_only._peak_near(1 / rough, orders[:1]), orders)
        least, plain = noise_only._misfit(orders * frequency), [*expected, float(round(1 / frequency))]
        for period in (*plain, *earlier, *(round(1 / frequency, digits) for digits in range(1, 7))):
            drift = abs(1 / period - frequency) * self.length
            is_near = period in plain and abs(period * frequency - 1) < NEAR_ENOUGH and drift < 0.5
            if drift < HARMLESS_DRIFT or is_near:
                return period
            if (
                drift < 1
                and len(self._slots) * np.log(noise_only._misfit(orders / period) / least) < ROUNDING_LOSS
            ):
                return period
        return 1 / frequency

    def pattern(self, period: float) -> Floats:
        """The cycle's harmonics, with a size that may change slowly, as when it grows with the level."""
        columns = self._wave(_harmonics(period) / period, is_white=False)[:, None] * self._slow
        return columns @ np.linalg.lstsq(columns, self.values)[0]


def _chance(height: float, power: Floats, place: int) -> float:
    """The p-value of a periodogram ordinate against the median of its neighbours, if all are exponential.

    With equally many neighbours on each side, the median is right however steeply the spectrum falls.
    """
    reach = min(NEIGHBOURS, place - 1)
    around = np.sort(np.concatenate([power[place - reach : place], power[place + 1 : place + reach + 1]]))
    rank = (len(around) + 1) // 2
    return float(np.prod(1 / (1 + height / (around[rank - 1] + 1e-300) / (len(around) - np.arange(rank)))))
