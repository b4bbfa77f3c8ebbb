"""Choose the factorisation of a sparse matrix whose pattern is fixed and includes the diagonal.

The choice depends on the problem alone, so that a solve gives the same answer in any process.
"""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Protocol

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from wlcp_plugin.core.budget import charged_time
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.linalg.dense import DensifiedFactor
from wlcp_plugin.linalg.libraries import (
    FeralFactor,
    QdldlFactor,
    SuperLUFactor,
    analysis_bytes,
    symbolic_analysis,
)
from wlcp_plugin.linalg.matrices import Array, Matrix, reduce_rows

# Loading numba takes half a second, which a problem with fewer unknowns seldom repays.
_MIN_COMPILED_UNKNOWNS = 5000
# LAPACK is the fastest if this share of the entries is nonzero, except on a tiny symmetric matrix.
_MIN_DENSE_SHARE = 0.25
_MAX_TINY_ORDER = 50
# Up to this order, LAPACK is faster than SuperLU and its analysis on any pattern.
_MAX_DENSE_LU_ORDER = 250
# feral's dense kernels overtake qdldl once a typical column of the factor is this long.
_MIN_FERAL_COLUMN = 300
# Up to this order, that is too rare to be worth an analysis, and any factor fits in memory.
_MAX_UNANALYZED_ORDER = 1000
# Up to this one, a narrow envelope shows the same in a tenth of the time.
_MAX_ENVELOPE_ORDER = 5000

# The memory for each entry of a triangular factor, with the working space of its method.
_COMPILED_BYTES = 14
_LDL_BYTES = 32
_LU_BYTES = 48
# The address space that numba takes while it compiles. LLVM aborts the process if it runs out.
_NUMBA_BYTES = 300e6
_REMEDY = "Solve a smaller model, or one with fewer links between distant parts."


class Factor(Protocol):
    """A factorisation that is repeated for new values in one pattern."""

    @property
    def name(self) -> str: ...

    def factor(self, values: Array) -> None:
        """Factor the matrix with these stored entries, or raise LinAlgError."""

    def solve(self, rhs: Array) -> Array: ...


def sparse_factor(pattern: Matrix, symmetric: bool, pivoting: bool, unknowns: int) -> Factor:
    """Analyse a CSR pattern, or raise TooLargeError if its factors would not fit in memory.

    Without `pivoting`, the pivots may stay on the diagonal, which is fast, and is stable if the
    matrix is quasi-definite. `unknowns` is the size of the problem that the matrix comes from: an
    augmented system is larger than that, and a Schur complement is smaller.
    """
    n = pattern.shape[0]
    is_full = n > _MAX_TINY_ORDER and pattern.nnz >= _MIN_DENSE_SHARE * n * n
    if is_full or (not symmetric and n <= _MAX_DENSE_LU_ORDER):
        return DensifiedFactor(pattern, symmetric)
    if not pivoting and unknowns >= _MIN_COMPILED_UNKNOWNS:
        return _compiled_factor(pattern, symmetric)
    if not symmetric:
        order = _analyze(pattern, symmetric)[0]
        return SuperLUFactor(pattern, None if pivoting else order)
    suits_feral = False
    if _may_fill_heavily(pattern):
        lengths = _analyze(pattern, symmetric)[1]
        # Long columns with little fill share no structure, and then feral is ten times as slow.
        suits_feral = _has_long_columns(lengths) and lengths.sum() > pattern.nnz
    return FeralFactor(pattern, pivoting) if pivoting or suits_feral else QdldlFactor(pattern)


def factors_within(pattern: Matrix, operations: float) -> bool:
    """Tell whether a symmetric pattern can be factored in about so many multiplications.

    Its order and its envelope give bounds, which spare most patterns the analysis.
    """
    if pattern.shape[0] ** 3 / 3 <= operations or np.square(_envelope(pattern)).sum() <= operations:
        return True
    return bool(np.square(_analyze(pattern, True)[1]).sum() <= operations)


def _has_long_columns(lengths: Array) -> bool:
    return bool(np.square(lengths).sum() >= _MIN_FERAL_COLUMN * lengths.sum())


def _may_fill_heavily(pattern: Matrix) -> bool:
    """Tell whether a symmetric pattern is worth an analysis.

    In any order, the factor stays within the envelope, which runs from each row's first entry to
    the diagonal. Minimum degree seldom fills more than the reverse Cuthill-McKee order would.
    """
    n = pattern.shape[0]
    if not _MAX_UNANALYZED_ORDER < n <= _MAX_ENVELOPE_ORDER:
        return n > _MAX_ENVELOPE_ORDER
    return _has_long_columns(_envelope(pattern))


def _envelope(pattern: Matrix) -> Array:
    """Return the length of each column of the envelope, in the reverse Cuthill-McKee order."""
    n = pattern.shape[0]
    places = np.empty(n, dtype=np.intp)
    places[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(n)
    starts = reduce_rows(np.minimum, pattern, places[pattern.indices], n - 1)
    # Column j holds the rows that have started by then, less the j that have ended before it.
    return np.bincount(starts, minlength=n).cumsum() - np.arange(n)


def _compiled_factor(pattern: Matrix, symmetric: bool) -> Factor:
    supernodal = _load_supernodal()
    order, entries = supernodal.fill_reducing_order(pattern)
    _require_room(len(order), entries, _COMPILED_BYTES * (1 if symmetric else 2))
    return supernodal.SupernodalFactor(pattern, order, symmetric)


@cache
def _load_supernodal() -> ModuleType:
    """Import the compiled factorisation, in time that no limit is charged for."""
    require_memory(_NUMBA_BYTES, "Loading the sparse factorisation", "Free some memory.")
    with charged_time.paused():
        return import_module("wlcp_plugin.linalg.supernodal")


def _analyze(pattern: Matrix, symmetric: bool) -> tuple[Array, Array]:
    """Return the `symbolic_analysis`, if it and the factors fit in memory."""
    what = f"The symbolic analysis of {pattern.shape[0]:,} coupled unknowns"
    # An unsymmetric pattern may double when its transpose is added.
    require_memory(analysis_bytes(pattern) * (1 if symmetric else 2), what, _REMEDY)
    order, lengths = symbolic_analysis(pattern, symmetric)
    _require_room(len(order), lengths.sum(), _LDL_BYTES if symmetric else _LU_BYTES)
    return order, lengths


def _require_room(n: int, entries: float, entry_bytes: int) -> None:
    what = f"The factorisation of {n:,} coupled unknowns, of {entries:,.0f} entries,"
    require_memory(entry_bytes * entries, what, _REMEDY)
