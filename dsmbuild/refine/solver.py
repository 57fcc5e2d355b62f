"""Write a mixed integer linear program one constraint at a time, and solve it with HiGHS."""

import contextlib
import ctypes
import math
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array

from dsmbuild.model import Floats

#: A linear expression is a list of (variable, coefficient), so `+` adds two expressions.
LinearTerms = list[tuple[int, float]]

#: A program with more integer variables than this is relaxed, since its root node alone may take
#: minutes.
MAX_INTEGER_VARIABLES = 160
#: scipy gives this status where HiGHS did not start.
HIGHS_REFUSED_STATUS = 4

#: A solve redirects standard output and the warnings of the whole process, so threads take turns.
_SOLVER_LOCK = threading.Lock()


def times(factor: float, terms: LinearTerms) -> LinearTerms:
    """Return an expression multiplied by a number."""
    return [(variable, factor * coefficient) for variable, coefficient in terms]


def evaluate(terms: LinearTerms, solution: Floats) -> float:
    """Return the value of an expression, given the values of all variables."""
    return float(sum(solution[variable] * coefficient for variable, coefficient in terms))


class _ProgramVariable(NamedTuple):
    """One variable, with its bounds and its coefficient in the objective."""

    low: float
    high: float
    cost: float
    is_integer: bool


class MixedIntegerProgram:
    """A program that minimises the sum of its variables, each multiplied by its cost."""

    def __init__(self) -> None:
        self._variables: list[_ProgramVariable] = []
        # Each constraint has a (low, high), and a row of a sparse matrix as (row, column, value).
        self._limits: list[tuple[float, float]] = []
        self._matrix_entries: list[tuple[int, int, float]] = []

    def variable(
        self, low: float, high: float, cost: float = 0.0, *, is_integer: bool = False
    ) -> LinearTerms:
        """Add a variable between two bounds, and return it as an expression."""
        self._variables.append(_ProgramVariable(low, high, cost, is_integer))
        return [(len(self._variables) - 1, 1.0)]

    def signed_variable(self, limit: float, cost: float) -> LinearTerms:
        """Add a value within ±limit whose size has a cost. It is the paper's x⁺ - x⁻."""
        positive = self.variable(0, limit, cost)
        negative = self.variable(0, limit, cost)
        return positive + times(-1, negative)

    def require(self, terms: LinearTerms, low: float = -math.inf, high: float = math.inf) -> None:
        """Add the constraint low <= terms <= high. One without variables is ignored."""
        if not terms:
            return
        row = len(self._limits)
        self._limits.append((low, high))
        self._matrix_entries += [(row, variable, coefficient) for variable, coefficient in terms]

    def solve(self, max_nodes: int) -> Floats | None:
        """Return the variables' values in the best solution found, or None if none was found.

        The search is limited to `max_nodes` branch-and-bound nodes, because a limit on time would
        make the result depend on the machine. A very large program is relaxed, so its integer
        variables may come out as fractions.
        """
        lows, highs, costs, integrality = np.array(self._variables).T
        if integrality.sum() > MAX_INTEGER_VARIABLES:
            integrality = np.zeros_like(integrality)
        run_highs = partial(
            milp,
            costs,
            integrality=integrality,
            bounds=Bounds(lows, highs),
            constraints=self._constraints(),
        )
        options = {
            "node_limit": max_nodes,
            # The work is spread over processes, so more threads would only compete for the cores.
            "threads": 1,
            # This heuristic alone takes longer than the rest of a house's solve.
            "mip_heuristic_run_feasibility_jump": False,
        }
        # scipy warns about the options that it does not know, and hands them on to HiGHS.
        with _SOLVER_LOCK, _silence_standard_output(), warnings.catch_warnings(action="ignore"):
            result = run_highs(options=options)
            if result.x is None and result.status == HIGHS_REFUSED_STATUS:
                # The calling program has already started HiGHS with more threads.
                result = run_highs(options={"node_limit": max_nodes})
        return None if result.x is None else np.asarray(result.x)

    def _constraints(self) -> LinearConstraint:
        rows, columns, values = zip(*self._matrix_entries)
        indices = np.array(rows, np.int32), np.array(columns, np.int32)
        matrix = csc_array((values, indices), shape=(len(self._limits), len(self._variables)))
        lows, highs = np.array(self._limits).T
        return LinearConstraint(matrix, lows, highs)


@contextlib.contextmanager
def _silence_standard_output() -> Iterator[None]:
    """Discard what C code prints within this context.

    HiGHS prints some remarks whatever its options, and standard output may be carrying the model.
    """
    c_library = ctypes.cdll.ucrtbase if sys.platform == "win32" else ctypes.CDLL(None)
    try:
        original = os.dup(1)
    except OSError:
        # This process has no standard output.
        yield
        return
    try:
        c_library.fflush(None)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        c_library.fflush(None)
        os.dup2(original, 1)
        os.close(original)
