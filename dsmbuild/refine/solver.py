"""A mixed integer linear program, written a row at a time and solved by HiGHS."""

import contextlib
import ctypes
import math
import os
import sys
import threading
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array

from dsmbuild.model import Floats

Terms = list[tuple[int, float]]  # a sum of variables, each with its factor
MOST_WHOLE = 160  # variables: with more, the root node alone may take minutes
REFUSED = 4  # scipy's status where HiGHS did not start

_ONE_AT_A_TIME = threading.Lock()


def times(factor: float, terms: Terms) -> Terms:
    return [(variable, factor * value) for variable, value in terms]


def value_of(terms: Terms, solution: Floats) -> float:
    return float(sum(solution[variable] * factor for variable, factor in terms))


class Program:
    """It minimises the sum of the costs."""

    def __init__(self) -> None:
        self._columns: list[tuple[float, float, float, bool]] = []
        self._limits: list[tuple[float, float]] = []
        self._entries: list[tuple[int, int, float]] = []

    def variable(self, low: float, high: float, cost: float = 0.0, *, whole: bool = False) -> Terms:
        self._columns.append((low, high, cost, whole))
        return [(len(self._columns) - 1, 1.0)]

    def signed(self, limit: float, cost: float) -> Terms:
        """Within ±limit, at a cost per unit either way: the paper's x⁺ - x⁻."""
        return self.variable(0, limit, cost) + times(-1, self.variable(0, limit, cost))

    def require(self, terms: Terms, low: float = -math.inf, high: float = math.inf) -> None:
        if terms:
            self._entries += [(len(self._limits), *term) for term in terms]
            self._limits.append((low, high))

    def solve(self, nodes: int) -> Floats | None:
        """The best solution within so many nodes. A limit on time would make it depend on the machine.

        A very large program is relaxed, so that its whole variables may come out as fractions.
        """
        (low, high, costs, whole), (rows, columns, values) = (
            np.array(self._columns).T,
            zip(*self._entries),
        )
        places = np.array(rows, np.int32), np.array(columns, np.int32)
        matrix = csc_array((values, places), (len(self._limits), len(costs)))
        problem = {"integrality": whole * (whole.sum() <= MOST_WHOLE), "bounds": Bounds(low, high)}
        problem["constraints"] = LinearConstraint(matrix, *np.array(self._limits).T)
        # Threads would not survive a fork. This heuristic alone takes longer than the rest of a house's solve.
        options = {"node_limit": nodes, "threads": 1, "mip_heuristic_run_feasibility_jump": False}
        with (
            _ONE_AT_A_TIME,
            _silence(),
            warnings.catch_warnings(action="ignore"),
        ):  # of options that scipy hands on
            result = milp(costs, **problem, options=options)
            if (
                result.x is None and result.status == REFUSED
            ):  # the calling program has started more threads
                result = milp(costs, **problem, options={"node_limit": nodes})
        return None if result.x is None else np.asarray(result.x)


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """HiGHS prints some remarks whatever its options, from C, and standard output may be carrying the model."""
    flush = (ctypes.cdll.ucrtbase if sys.platform == "win32" else ctypes.CDLL(None)).fflush
    try:
        kept = os.dup(1)
    except OSError:  # there is no standard output
        yield
        return
    try:
        flush(None)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)
