"""One BLAS thread for narrow designs, whose products are too thin to repay waking more."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_NARROW = 30


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_for(n_columns: int) -> AbstractContextManager[Any]:
    return _pools().limit(limits=1) if n_columns <= _NARROW else nullcontext()
