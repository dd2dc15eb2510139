"""One BLAS thread during all but the widest fits, whose products alone repay waking more.

On a busy machine, threads that wait for each other make a fit's many small products tens of times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property

from threadpoolctl import ThreadpoolController

_NARROW = 250


class _SharedLimit:
    """The limit is the whole process's, so fits in several threads share it: the first sets it, the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._fits, self._limit = threading.Lock(), 0, ExitStack()

    @cached_property
    def _pools(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._fits:
                self._limit.enter_context(self._pools.limit(limits=1))
            self._fits += 1
        try:
            yield
        finally:
            with self._lock:
                self._fits -= 1
                if not self._fits:
                    self._limit.close()


_ONE_THREAD = _SharedLimit()


def blas_for(n_columns: int) -> AbstractContextManager[None]:
    return _ONE_THREAD.held() if n_columns <= _NARROW else nullcontext()
