"""Run the batches that a results file lacks: in this process, on local cores or on a cluster."""

import logging
import multiprocessing
import os
import pkgutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import cache
from itertools import islice
from multiprocessing.connection import Connection
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from artiq_pca import __version__
from artiq_pca.errors import InputError
from artiq_pca.processes import count_usable_cpus, exit_after
from artiq_pca.study.results_file import ResultsFile, StoredBatches
from artiq_pca.study.tasks import Batch, Result, Task, Totals, compute_batch_size, run_batch

if TYPE_CHECKING:
    from distributed import Client

# Runners: this process, one process per core, or a dask cluster.

logger = logging.getLogger(__name__)

BatchResults = Iterator[tuple[Batch, Totals]]
Runner = Callable[[Iterable[Batch]], BatchResults]
_WINDOWS_MAX_WORKERS = 61
_CONNECT_TIMEOUT_S = 10
_RESUME_HINT = "The same command goes on from the batches that were finished."


@contextmanager
def start_workers(workers: int | None, scheduler: str | None) -> Iterator[Runner]:
    """Yield a function that runs batches, and yields their results in order of completion."""
    if scheduler is not None:
        if workers is not None:
            raise InputError("A cluster brings its own workers. Give a scheduler or a number of workers.")
        with _connect_to_cluster(scheduler) as runner:
            yield runner
        return
    if workers is not None and workers < 1:
        raise InputError(f"{workers} workers can do no work. Give 1 or more.")
    count = workers or count_usable_cpus()
    if count == 1:
        yield lambda batches: ((batch, run_batch(batch)) for batch in batches)
    else:
        with _start_process_pool(min(count, _WINDOWS_MAX_WORKERS) if os.name == "nt" else count) as runner:
            yield runner


@contextmanager
def _start_process_pool(count: int) -> Iterator[Runner]:
    context = multiprocessing.get_context("spawn")
    worker_connection, parent_connection = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, initializer=_exit_with_parent, initargs=(worker_connection,))

    def submit_batch(batch: Batch) -> Future[Totals]:
        with _defer_interrupt():
            return pool.submit(run_batch, batch)

    try:
        yield lambda batches: _run_bounded_batches(submit_batch, batches, lambda: 4 * count)
    except BrokenProcessPool:
        raise InputError(
            "A worker process died: it was killed, ran out of memory, or its planner crashed. "
            f"{_RESUME_HINT} If it happens again, use fewer workers."
        ) from None
    else:
        pool.shutdown()
    finally:
        parent_connection.close()
        pool.shutdown()
        worker_connection.close()


def _exit_with_parent(worker_connection: Connection) -> None:
    """Exit this worker when the parent closes its end of the pipe, which also happens if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_after(worker_connection.recv_bytes)


@contextmanager
def _defer_interrupt() -> Iterator[None]:
    """Defer SIGINT. A worker started here inherits the mask, so Ctrl-C cannot interrupt its imports."""
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    # Another thread can still receive the signal, and Python would then raise it here, during the start.
    deferred_signals: list[int] = []
    handler = signal.signal(
        signal.SIGINT, lambda signal_number, frame: deferred_signals.append(signal_number)
    )
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if deferred_signals:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _connect_to_cluster(address: str) -> Iterator[Runner]:
    from distributed import Client, KilledWorker

    try:
        if not address.strip():  # dask would take its own default, or start a cluster
            raise ValueError("the address is empty")
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r}: {error}. Give the address that `dask scheduler` "
            "prints, such as tcp://HOST:8786."
        ) from None
    executor = client.get_executor(pure=False)

    def get_max_pending() -> int:
        if not (threads := sum(client.nthreads().values())):
            warn_no_workers()
        return 4 * max(1, threads)

    @cache
    def warn_no_workers() -> None:
        logger.warning("The cluster at %s has no workers. Waiting for one.", address)

    def run_batches(batches: Iterable[Batch]) -> BatchResults:
        try:
            yield from _run_bounded_batches(
                lambda batch: executor.submit(run_batch, batch), batches, get_max_pending
            )
        except KilledWorker:
            raise InputError(
                f"One batch brought down several workers. Check their logs and their memory. {_RESUME_HINT}"
            ) from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise InputError(f"The scheduler at {address} was lost ({error!r}). {_RESUME_HINT}") from None

    with client:
        get_max_pending()
        client.wait_for_workers(1)
        _check_installed(client, address)
        yield run_batches


def _check_installed(client: "Client", address: str) -> None:
    """Raise `InputError` unless the scheduler and all workers can import artiq-pca.

    The query uses a standard library function, since a worker that cannot import a task's code crashes.
    """
    version_query = (pkgutil.resolve_name, "artiq_pca:__version__")
    replies = client.run(*version_query, on_error="return")
    try:
        replies["its scheduler"] = client.run_on_scheduler(*version_query)
    except ImportError as error:
        replies["its scheduler"] = error
    for node, reply in replies.items():
        if isinstance(reply, ImportError):
            raise InputError(
                f"In the cluster at {address}, {node} cannot import artiq-pca: {reply}. Install version "
                f"{__version__} for the scheduler and every worker."
            )


def _run_bounded_batches(
    submit_batch: Callable[[Batch], Future[Totals]],
    batches: Iterable[Batch],
    get_max_pending: Callable[[], int],
) -> BatchResults:
    """Yield batches as they finish, with at most ``get_max_pending()`` pending, to bound memory use."""
    waiting = iter(batches)
    running: dict[Future[Totals], Batch] = {}
    while True:
        running |= {
            submit_batch(batch): batch for batch in islice(waiting, max(0, get_max_pending() - len(running)))
        }
        if not running:
            return
        # With no timeout, Windows would not notice Ctrl-C.
        for future in wait(running, 1.0, FIRST_COMPLETED).done:
            yield running.pop(future), future.result()


# Run the batches that the results file lacks, and sum them with the stored ones.


def collect(
    tasks: Sequence[Task],
    loads: int,
    path: str | PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[Result]:
    """Return each task's result over its first `loads` loads. `path` stores every batch for later calls.

    Batches run on `workers` processes (default: one per core; 1 is this process), or on a dask `scheduler`.
    """
    if not isinstance(loads, int) or loads < 1:
        raise InputError(f"{loads!r} loads cannot be studied. Give a whole number, 1 or more.")
    unique = {task.key: task for task in tasks}
    totals = {key: Totals() for key in unique}
    with start_workers(workers, scheduler) as run:
        store = ResultsFile(Path(path))
        stored = store.read(unique)
        _check_planners_unchanged(unique, stored, run, store.path)
        for key, first in stored:
            if first % compute_batch_size(unique[key]) == 0:
                for part in _iter_stored_parts(unique[key], first, loads, stored):
                    totals[key].add(part)
        missing = (batch for task in unique.values() for batch in _iter_missing_batches(task, loads, stored))
        with tqdm(
            total=loads * len(unique),
            initial=sum(task_totals.loads for task_totals in totals.values()),
            desc=store.path.name,
            unit=" loads",
            unit_scale=loads * len(unique) >= 10**5,
            disable=not progress,
            leave=False,
            mininterval=0.1 if sys.stderr.isatty() else 5.0,
        ) as bar:
            for batch, part in run(missing):
                store.append(batch, part)
                totals[batch.task.key].add(part)
                bar.update(batch.loads)
    return [Result(task, totals[task.key]) for task in tasks]


def _iter_stored_parts(task: Task, first: int, loads: int, stored: StoredBatches) -> Iterator[Totals]:
    """Yield the stored, contiguous and non-overlapping parts of the batch that starts at `first`.

    A batch has several parts when an earlier study's number of loads ended inside it.
    """
    end = min(first + compute_batch_size(task), loads)
    while lengths := [length for length in stored.get((task.key, first), ()) if first + length <= end]:
        yield stored[task.key, first][max(lengths)]
        first += max(lengths)


def _iter_missing_batches(task: Task, loads: int, stored: StoredBatches) -> Iterator[Batch]:
    for start in range(0, loads, compute_batch_size(task)):
        first = start + sum(part.loads for part in _iter_stored_parts(task, start, loads, stored))
        if first < (end := min(start + compute_batch_size(task), loads)):
            yield Batch(task, first, end - first)


def _check_planners_unchanged(tasks: dict[str, Task], stored: StoredBatches, run: Runner, path: Path) -> None:
    """Rerun one stored batch of each planner and compare. A task's key does not cover edits to the code."""
    samples: dict[str, tuple[int, Batch]] = {}
    for (key, first), by_length in stored.items():
        for length, totals in by_length.items():
            task = tasks[key]
            planned = length - totals.too_few
            if planned > samples.get(task.planner, (0,))[0]:
                samples[task.planner] = planned, Batch(task, first, length)
    for batch, rerun_totals in run(batch for _, batch in samples.values()):
        stored_totals = stored[batch.task.key, batch.first][batch.loads]
        # Survival is not compared: another machine may round its last digit differently.
        if (rerun_totals.failed, rerun_totals.sums["time_ns"]) != (
            stored_totals.failed,
            stored_totals.sums["time_ns"],
        ):
            raise InputError(
                f"The planner {batch.task.planner!r} no longer makes the plans that are summed in {path}. "
                "Old and new must not be added: delete that file, or give another name."
            )
