"""Open logs through a cache. Opening reads and validates a log's tables, so analysis steps share a reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from artiq_pca.log.reader import LogReader

# At most one reader, since a directory may hold more logs than a process may have open.
_cached_readers: ContextVar[list[LogReader] | None] = ContextVar("cached_readers", default=None)


@contextmanager
def cache_open_logs() -> Iterator[list[LogReader]]:
    """Keep the most recently opened log open within this block or function, and close it on exit."""
    if (readers := _cached_readers.get()) is not None:
        yield readers
        return
    readers = []
    token = _cached_readers.set(readers)
    try:
        yield readers
    finally:
        _cached_readers.reset(token)
        for log in readers:
            log.close()


@contextmanager
def open_log(path: Path) -> Iterator[LogReader]:
    """Yield a reader for `path`. It stays open until an enclosing `cache_open_logs` exits."""
    with cache_open_logs() as readers:
        if readers and readers[0].path != path:
            readers.pop().close()
        if not readers:
            readers.append(LogReader(path))
        yield readers[0]
