"""Work that may take long, kept off the daemon's loop."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")


class Worker(Executor):
    """One thread that does jobs in turn. Unlike with a ThreadPoolExecutor, the process can end while a job hangs."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future] | None] = queue.SimpleQueue()
        self._lock, self._is_closed = threading.Lock(), False
        self._thread = threading.Thread(target=self._work, name=f"edgevs {name}", daemon=True)
        self._thread.start()

    def submit(self, job: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        outcome: Future[T] = Future()
        with self._lock:
            if self._is_closed:
                raise RuntimeError("the worker has been closed")  # as any Executor does
            self._jobs.put((partial(job, *arguments, **keywords), outcome))
        return outcome

    def close(self, seconds: float = 2.0) -> None:
        """Let it finish the jobs that it has, but wait no longer than this."""
        with self._lock:
            self._is_closed = True
            self._jobs.put(None)
        self._thread.join(seconds)

    def _work(self) -> None:
        while entry := self._jobs.get():
            _do(*entry)
            del entry  # or a replaced bundle would stay in memory until the next job


def _do(job: Callable[[], T], outcome: Future[T]) -> None:
    if not outcome.set_running_or_notify_cancel():
        return
    try:
        outcome.set_result(job())
    except Exception as error:
        outcome.set_exception(error)
