"""Utilities shared by the package's worker pools."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress


def count_usable_cpus() -> int:
    """Return the number of CPUs available to this process, which a container may restrict."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def exit_after(wait: Callable[[], object]) -> None:
    """Terminate this worker process as soon as `wait` returns or its pipe breaks."""

    def wait_and_exit() -> None:
        with suppress(EOFError, OSError):
            wait()
        os._exit(1)

    threading.Thread(target=wait_and_exit, daemon=True).start()
