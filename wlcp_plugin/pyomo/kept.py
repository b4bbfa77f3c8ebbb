"""What a solver keeps of a model from one solve to the next, so that it need not be read again."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from wlcp_plugin.core.arrays import Mask
from wlcp_plugin.pyomo.parametric import ParametricModel
from wlcp_plugin.pyomo.reading.components import require_concrete
from wlcp_plugin.pyomo.snapshot import Snapshot

# To follow a Param slows its reading. So only a model with no more Params and fixed variables than
# this, and no more members of all kinds, follows those that have not yet been seen to change.
_MAX_DATA_OF_SMALL_MODEL = 100
_MAX_SIZE_OF_SMALL_MODEL = 1000
# A loop that keeps adding and deleting blocks must not fill the memory.
_MAX_BLOCKS = 64


@contextmanager
def kept_model(solver: Any, block: Any) -> Iterator["KeptModel"]:
    """Lend out what this solver has kept of the block. It is lost unless the solve returns.

    Meanwhile, another thread that solves the same block starts afresh.

    A reading refers to its model, so a solver that held it would keep the model alive. It hangs on
    the model's record of solutions instead, from which Pyomo neither clones nor pickles it, and it
    goes with the solver or with the model, whichever goes first.
    """
    require_concrete(block)
    solutions = getattr(block.model(), "solutions", None)
    by_block = {}
    if hasattr(solutions, "symbol_map"):
        by_solver = vars(solutions).setdefault("_wlcp_kept", WeakKeyDictionary())
        by_block = by_solver.setdefault(solver, {})
    kept = by_block.pop(id(block), None) or KeptModel(block)
    yield kept
    by_block[id(block)] = kept
    for oldest in list(by_block)[:-_MAX_BLOCKS]:
        by_block.pop(oldest, None)


class KeptModel:
    """Gives the model of a block, by a refill if only Params and fixed values have changed."""

    _snapshot: Snapshot
    """The block as it was when it was last read."""
    _is_whole: bool
    """Whether that is known to record all that the reading depends on."""
    _is_followed: Mask
    """Those of the snapshot's data that are inputs of `_parametric`."""
    _parametric: ParametricModel

    def __init__(self, block: Any) -> None:
        self._block = block
        self._outsiders: list[Any] = []
        self._changed: set[int] = set()
        """The ids of the Params and Vars of which a member has been seen to change."""
        self._follows_unchanged = True
        self._restart(Snapshot(block))
        self._is_new = True

    def as_it_is_now(self) -> ParametricModel:
        snapshot = self._snapshot if self._is_new else self._updated()
        self._is_new = False
        self._parametric.move_to(snapshot.values[self._is_followed])
        return self._parametric

    def _updated(self) -> Snapshot:
        """Take a snapshot, and start a new reading unless the last one can be refilled."""
        old = self._snapshot
        new = Snapshot(self._block, self._outsiders)
        if not new.has_form_of(old):
            return self._restart(new)
        has_changed = (new.values != old.values) & ~(np.isnan(new.values) & np.isnan(old.values))
        is_unforeseen = has_changed & ~self._is_followed
        # A datum that never changes, such as an exponent of 1, must not cost a reading each time.
        follows_too_much = self._follows_unchanged and not self._parametric.is_refillable
        if follows_too_much:
            self._follows_unchanged = False
        if is_unforeseen.any() or follows_too_much:
            members = compress(new.data, has_changed.tolist())
            self._changed.update(id(member.parent_component()) for member in members)
            return self._restart(new, self._is_whole)
        # The test that a snapshot is whole is slow, so a first solve does without it.
        if not self._is_whole:
            missing = new.missing()
            if missing is None:
                return self._restart(new)
            if missing:
                self._outsiders += missing
                return self._restart(Snapshot(self._block, self._outsiders))
            self._is_whole = True
        return new

    def _restart(self, snapshot: Snapshot, is_whole: bool = False) -> Snapshot:
        self._snapshot = snapshot
        self._is_whole = is_whole
        self._is_followed = self._to_follow(snapshot)
        inputs = list(compress(snapshot.data, self._is_followed.tolist()))
        self._parametric = ParametricModel(self._block, inputs)
        return snapshot

    def _to_follow(self, snapshot: Snapshot) -> Mask:
        data = snapshot.data
        is_followed = np.zeros(len(data), dtype=bool)
        if self._changed:
            is_followed[:] = [id(member.parent_component()) in self._changed for member in data]
        is_small = (
            len(data) <= _MAX_DATA_OF_SMALL_MODEL and snapshot.size <= _MAX_SIZE_OF_SMALL_MODEL
        )
        if self._follows_unchanged and is_small:
            # A zero, such as a closed route, often removes terms, which takes a second reading.
            is_followed |= snapshot.values != 0
        return is_followed
