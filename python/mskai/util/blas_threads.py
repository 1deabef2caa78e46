"""Limiting BLAS to one thread while an estimator runs.

OpenBLAS passes even the eigendecomposition of a 5 x 5 matrix to its thread pool, whose threads then busy-wait on the
cores that the flowgraph needs. The thread count is a setting of the whole process.
"""

from contextlib import ExitStack
from threading import Lock

from threadpoolctl import ThreadpoolController


class BlasThreadLimiter:
    """Keeps BLAS at one thread while any owner requests it, and then restores the previous count. Thread-safe."""

    def __init__(self) -> None:
        self._lock, self._active_limit = Lock(), ExitStack()
        # Listing the loaded libraries holds the dynamic loader's lock, so it must not be done in a block's thread.
        self._controller = ThreadpoolController()
        self._owner_ids: set[int] = set()

    def acquire_limit(self, owner: object) -> None:
        """Limit BLAS to one thread until `owner` calls `release_limit`."""
        with self._lock:
            if not self._owner_ids:
                self._active_limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._owner_ids.add(id(owner))

    def release_limit(self, owner: object) -> None:
        """Withdraw the request of `owner`, if it has one."""
        with self._lock:
            self._owner_ids.discard(id(owner))
            if not self._owner_ids:
                self._active_limit.close()


BLAS_THREAD_LIMITER = BlasThreadLimiter()
