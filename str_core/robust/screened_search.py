"""Searching the λs on the rows that pass the screen for outliers. The search and the screen alternate.

The final screen depends on the search only through its λs and θ, so a refit at those gives the same screen.
"""

from dataclasses import replace

import numpy as np

from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.system import System
from str_core.remainders.base import Remainder
from str_core.robust.screening import FARTHEST_VALUE, Screen, Screened
from str_core.selection.base import Criterion
from str_core.selection.log import SearchLog
from str_core.selection.reml import REML
from str_core.selection.search import Search
from str_core.selection.tuning import Tuning

# In a long series, what a third search would set aside hardly moves the λs.
MOST_SEARCHES, MOST_LONG_SEARCHES, LONG_ROWS = 3, 2, 2000
# The search is repeated if the revisions moved this share of the rows, or of the squared remainder.
MATERIAL_ROWS, MATERIAL_SQUARES = 0.02, 0.1


class ScreenedSearch:
    def __init__(self, screen: Screen, criterion: Criterion, log: SearchLog) -> None:
        self._screen, self._criterion, self._log = screen, criterion, log
        self._terms = tuple(block.term for block in screen.problem.design.blocks)
        self._searches_left = MOST_SEARCHES if len(screen.y) < LONG_ROWS else MOST_LONG_SEARCHES
        self._screened: Screened | None = None
        # The same terms may have been screened on another scale, which is a better start than the suspects.
        self._is_revised = self._terms in log.kept_rows
        self._kept = log.kept_rows.get(self._terms, screen.unsuspected)
        self._search_again()

    def draft(self) -> tuple[Solution, Search | None]:
        """A solution whose rows have been revised at least once, and whose λs suit those rows."""
        if not self._is_revised:
            self._revise()
        return self._screened.solution if self._screened else self._solution(), self.tuning.finished[1]

    def finish(self) -> tuple[Screened, Search | None]:
        while self._screened is None:
            self._revise()
        return self._screened, self.tuning.finished[1]

    def _revise(self) -> None:
        """Revise the screen, and search again if the revision changed enough."""
        screened, self._is_revised = self._screen.revised(self._solution()), True
        self._log.kept_rows[self._terms] = screened.kept
        if self.tuning.finished[1] is not None and self._searches_left and self._differs(screened):
            self._kept = screened.kept
            self._search_again()
        else:
            self._screened = screened

    def _solution(self) -> Solution:
        solution = self.tuning.finished[0]
        if self._is_enlarged:
            return self._screen.solved(self._kept, solution.remainder, solution.penalty_weights)
        return solution

    def _search_again(self) -> None:
        screen, kept = self._screen, self._kept
        problem, size = screen.keeping(kept), float(np.abs(screen.y[kept]).max())
        self._searches_left -= 1
        # Outliers may have set the problem's scale, and the search expects values of about 1.
        self._is_enlarged = 0 < size < 1 / FARTHEST_VALUE
        if self._is_enlarged:
            problem = replace(problem, y=problem.y / size, scale=problem.scale * size)
        self.tuning = Tuning(System.of(problem, screen.remainder), self._criterion, self._log)

    def _differs(self, screened: Screened) -> bool:
        moved, squares = screened.kept != self._kept, screened.sizes**2
        many = np.count_nonzero(moved) > max(MATERIAL_ROWS * len(moved), 1)
        return bool(
            many or squares[moved & self._kept].sum() > MATERIAL_SQUARES * squares[screened.kept].sum()
        )


def screened_by_reml(screen: Screen) -> Screened:
    return ScreenedSearch(screen, REML(), SearchLog()).finish()[0]


def without_outliers(problem: Problem, remainder: Remainder) -> Problem:
    screen = Screen(problem, remainder)
    return screen.keeping(screened_by_reml(screen).kept)
