"""Calling a function on many jobs, in local processes or on a Ray cluster.

Both yield each job as it finishes, with its result or its exception. A job whose worker dies is
tried again.
"""

import multiprocessing
import os
import re
import signal
import socket
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeAlias, TypeVar
from urllib.parse import urlsplit

from zrls_gym._base.errors import InputError, require

Job = TypeVar("Job")
Result = TypeVar("Result")
Outcomes: TypeAlias = Generator[tuple[Job, Result | Exception], None, None]

TRIES = 3
_INSIST = 3.0  # seconds


def run_locally(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int
) -> Outcomes[Job, Result]:
    """Run the jobs in so many processes, which end when the generator is closed."""
    # The standard pools will not do: one hangs when a worker dies, and the other fails every job.
    waiting = [(job, 1) for job in jobs]
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Job, int]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                worker, (job, attempt) = idle.pop() if idle else _Worker(work), waiting.pop(0)
                busy[worker.pipe] = worker, job, attempt
                with suppress(OSError):  # if it has died, receiving will say so
                    worker.pipe.send(job)
            worker, job, attempt = busy.pop(wait(list(busy))[0])
            idle.append(worker)
            try:
                outcome = worker.pipe.recv()
            except (EOFError, OSError):
                idle.pop().end()
                if attempt < TRIES:
                    waiting.insert(0, (job, attempt + 1))
                    continue
                outcome = RuntimeError(f"its worker died {TRIES} times")
            yield job, outcome
    finally:
        for worker in [*idle, *(entry[0] for entry in busy.values())]:
            worker.end()


def run_on_ray(
    work: Callable[[Job], Result], jobs: Sequence[Job], address: str
) -> Outcomes[Job, Result]:
    """Run the jobs on a running Ray cluster, one CPU each. Its nodes need zrls-gym installed."""
    ray = require("ray", "cluster")
    try:
        _knock(address)
        ray.init(address=address, logging_level="ERROR")
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Ray cluster answers at {address!r} ({error}): "
            "start one with ray start --head, and give its HOST:PORT"
        ) from None
    except RuntimeError as error:
        ray.shutdown()
        raise InputError(_refusal(address, str(error))) from None
    try:
        task = ray.remote(num_cpus=1, max_retries=TRIES - 1)(lambda job: _attempt(work, job))
        running = {task.remote(job): job for job in jobs}
        while running:
            [finished], _ = ray.wait(list(running))
            try:
                outcome = ray.get(finished)
            except ray.exceptions.RayError as error:
                outcome = error
            yield running.pop(finished), outcome
    finally:
        ray.shutdown()


def _refusal(address: str, message: str) -> str:
    versions = re.findall(r"Ray: (\S+)\s+Python: (\S+)", message)
    if len(versions) != 2:
        return f"cannot join the Ray cluster at {address!r}: {' '.join(message.split())}"
    theirs, ours = ("Ray {} on Python {}".format(*pair) for pair in versions)
    return f"the cluster at {address!r} has {theirs}, and this is {ours}: install the same on both"


def _knock(address: str) -> None:
    """Fail at once where Ray would retry for minutes, or would start a cluster of its own."""
    if address != "auto":
        url = urlsplit(address if "://" in address else f"//{address}")
        if not url.hostname or url.port is None:
            raise ValueError("it lacks a host or a port")
        socket.create_connection((url.hostname, url.port), timeout=10).close()


class _Worker:
    """A process that answers each job on its pipe with the outcome."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        # Forking a process that has started Numba's or torch's threads can deadlock.
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def end(self) -> None:
        self._process.terminate()
        self._process.join()
        self._process.close()
        self.pipe.close()


def _serve(work: Callable[[Any], Any], pipe: Connection) -> None:
    # Ctrl-C is the driver's to handle. Its request to end must still clear scratch folders.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _leave)
    threading.Thread(target=_end_with_driver, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_attempt(work, pipe.recv()))


def _leave(*_: object) -> None:
    """Exit, and soon try again: inside a callback from C, as while compiling, it is swallowed."""
    again = threading.Timer(_INSIST, os.kill, (os.getpid(), signal.SIGTERM))
    again.daemon = True
    again.start()
    sys.exit()


def _end_with_driver() -> None:
    """A driver that is killed cannot end its workers, and nobody would store their results."""
    driver = multiprocessing.parent_process()
    assert driver is not None
    driver.join()
    os.kill(os.getpid(), signal.SIGTERM)


def _attempt(work: Callable[[Job], Result], job: Job) -> Result | Exception:
    try:
        return work(job)
    except Exception as error:
        # Not every exception survives being sent.
        return RuntimeError(f"{type(error).__name__}: {error}")
