"""Keep BLAS to one thread while several solves share the cores."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[object]:
    """Does nothing if the limit is in force, so that only the thread that set it undoes it."""
    libraries = _libraries()
    if all(library["num_threads"] == 1 for library in libraries.info()):
        return nullcontext()
    return libraries.limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    # SciPy's BLAS can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")
