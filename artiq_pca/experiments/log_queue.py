"""Write cycles to the log in order, without blocking on the disk while atoms are held."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from artiq_pca.cycle.records import CycleRecord
from artiq_pca.log.writer import LogWriter

# `append` blocks once this many writes are pending, so that memory use stays bounded.
MAX_QUEUE_LENGTH = 100


class LogQueue:
    """Serialises access to `writer`. An error in a background write is raised by a later call."""

    def __init__(self, writer: LogWriter) -> None:
        self._writer = writer
        self._executor = ThreadPoolExecutor(1)
        self._pending_writes: deque[Future[None]] = deque()

    def append(self, record: CycleRecord, atoms_wait: bool) -> None:
        """Write `record`: in the background if `atoms_wait` is true, otherwise synchronously."""
        if not atoms_wait:
            self.drain()
            self._writer.append(record)
            return
        while self._pending_writes and (
            self._pending_writes[0].done() or len(self._pending_writes) >= MAX_QUEUE_LENGTH
        ):
            self._pending_writes.popleft().result()
        self._pending_writes.append(self._executor.submit(self._writer.append, record))

    def drain(self) -> None:
        """Wait for all background writes, and raise the first error among them."""
        pending_writes = self._pending_writes
        self._pending_writes = deque()
        errors = [error for write in pending_writes if (error := write.exception())]
        if errors:
            raise errors[0]
