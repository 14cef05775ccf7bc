"""BLAS sums in another order on more threads, which would change the last bits of a result."""

import functools
from contextlib import AbstractContextManager, nullcontext

from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Return a context in which the thread pools have one thread.

    A worker's pools have one thread already, and asking takes far less time than setting and restoring.
    """
    pools = _thread_pools()
    if all(pool.get_num_threads() == 1 for pool in pools.lib_controllers):
        return nullcontext()
    return pools.limit(limits=1)
