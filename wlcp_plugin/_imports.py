"""Keep imports short, since they are nearly all of a small script's time."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which takes up to a fifth of an import and frees little.

    What an import makes is there to stay. So it goes straight to the oldest generation, and not
    through two collections, unless that would undo the user's own `gc.freeze`.
    """
    was_enabled = gc.isenabled()
    modules = len(sys.modules)
    try:
        gc.disable()
        yield
        if len(sys.modules) > modules and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
    finally:
        if was_enabled:
            gc.enable()


def when_imported(package: str, function: Callable[[], None]) -> None:
    """Call the function now if the package is imported, or else before any of its modules is.

    wrapt has such a hook too, but importing it loads asyncio.
    """
    if package in sys.modules:
        function()
    else:
        sys.meta_path.insert(0, _Finder(package, function))


class _Finder:
    """Finds one package as the other finders would, and gives it a `_Loader`."""

    def __init__(self, package: str, function: Callable[[], None]) -> None:
        self._package = package
        self._is_searching = False
        self._function = function

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != self._package or self._is_searching or name in sys.modules:
            return None
        self._is_searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None:
            spec.loader = _Loader(spec, self._function)
        return spec


class _Loader:
    """Stands in for a package's loader until the package runs, and calls the function after it."""

    def __init__(self, spec: ModuleSpec, function: Callable[[], None]) -> None:
        self._spec = spec
        self._loader: Any = spec.loader
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        self._function()
