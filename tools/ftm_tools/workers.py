"""Running many jobs at once, in local processes or on a Dask cluster, though workers die."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from ftm_engine.errors import FtmError

Job = TypeVar("Job")
Result = TypeVar("Result")

_TRIES = 3
_CONNECT_S = 10


class LostError(FtmError):
    """A job's worker died each time that it was tried."""

    def __init__(self) -> None:
        super().__init__("its worker died each time that it was tried, perhaps for want of memory.")


def run_locally(
    work: Callable[[Job], Result], jobs: Sequence[Job], processes: int | None = None
) -> Generator[tuple[int, Result | LostError], None, None]:
    """Each job's index and result, as they finish. `work` must be importable by name.

    The standard pool is given up whole when one process dies, and cannot say whose job it was.
    """
    processes = processes or len(os.sched_getaffinity(0))
    waiting = deque((index, 1) for index in range(len(jobs)))
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, int, int]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                worker = idle.pop() if idle else _Worker(work)
                index, tries = waiting.popleft()
                busy[worker.pipe] = worker, index, tries
                with contextlib.suppress(OSError):  # If it has died, reading will tell.
                    worker.pipe.send(jobs[index])
            for pipe in wait(busy):
                worker, index, tries = busy.pop(pipe)
                try:
                    result, error = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.stop()
                    if tries < _TRIES:
                        waiting.appendleft((index, tries + 1))
                    else:
                        yield index, LostError()
                    continue
                idle.append(worker)
                if error:
                    raise error
                yield index, result
    finally:
        for worker in idle + [worker for worker, _, _ in busy.values()]:
            worker.stop()


def run_on_dask(
    work: Callable[[Job], Result], jobs: Sequence[Job], address: str
) -> Generator[tuple[int, Result | LostError], None, None]:
    """The same on an existing cluster, whose scheduler hands a dead worker's jobs to another."""
    from concurrent.futures import CancelledError

    import distributed

    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FtmError(f"no Dask scheduler answers at {address}: {error}.") from None
    with client:
        futures = client.map(work, jobs, pure=False)
        index_of = {future.key: index for index, future in enumerate(futures)}
        for future in dask.as_completed(futures, loop=client.loop):
            try:
                yield index_of[future.key], future.result()
            except dask.KilledWorker:
                yield index_of[future.key], LostError()
            except CancelledError:
                raise FtmError(f"the Dask scheduler at {address} was lost.") from None


class _Worker:
    def __init__(self, work: Callable[[Any], Any]) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _serve(work: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            try:
                answer: tuple[Any, Exception | None] = work(job), None
            except Exception as error:
                answer = None, error
            pipe.send(answer)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
