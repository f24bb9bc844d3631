"""Keeps a metric's state whole beside other threads, errors and forks."""

import os
from collections.abc import Callable
from functools import wraps
from threading import RLock
from typing import Any
from weakref import WeakSet

_guards: WeakSet["Guard"] = WeakSet()


class Guard:
    """The lock of one object."""

    def __init__(self) -> None:
        self.lock = RLock()
        # While a call is under way: the object's attributes, and what they were before.
        self._undo: tuple[dict[str, Any], dict[str, Any]] | None = None
        _guards.add(self)

    def all_or_nothing(self, owner: object, method: Callable[..., Any]) -> Callable[..., Any]:
        """`method` under the lock. If it raises, the owner's attributes are as they were."""

        @wraps(method)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            with self.lock:
                outer, before = self._undo, vars(owner).copy()
                try:
                    self._undo = outer or (vars(owner), before)
                    return method(*args, **kwargs)
                except BaseException:
                    vars(owner).update(before)
                    raise
                finally:
                    self._undo = outer

        return guarded

    def after_fork(self) -> None:
        """The child lacks the parent's other threads, so a call that one of them had begun is taken back."""
        if self.lock.acquire(blocking=False):
            self.lock.release()
            return
        if self._undo:
            self._undo[0].update(self._undo[1])
        self.lock, self._undo = RLock(), None


def _after_fork() -> None:
    for guard in _guards:
        guard.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
