"""Two measures against overhead that would otherwise rival a large fit's arithmetic."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_NARROW = 30


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_for(n_columns: int) -> AbstractContextManager[Any]:
    """One BLAS thread for narrow designs, whose products are too thin to repay waking more."""
    return _pools().limit(limits=1) if n_columns <= _NARROW else nullcontext()


def reuse_memory() -> None:
    """Let glibc keep freed arrays for the next iteration, where it would fault in new pages each time.

    It recycles blocks up to the size of the largest that it has seen freed, to a limit of 32 MiB. This
    block is never touched, so it costs no memory, and it does nothing under other allocators.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
