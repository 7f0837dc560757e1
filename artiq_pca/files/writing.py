"""Create or replace a file without losing existing data."""

import os
import shutil
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from artiq_pca.errors import InputError

LOCK_TIMEOUT_S = 10.0
LOCK_POLL_INTERVAL_S = 0.02


def create_file(path: Path, content: str | bytes | bytearray, mode: int = 0o666) -> None:
    """Write `content` to a new file and sync it. Text is written as UTF-8.

    Raises `FileExistsError` if `path` exists, even as a dangling symlink. A failed write leaves no file.
    """
    if isinstance(content, str):
        content = content.replace("\n", os.linesep).encode()
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink()
        raise


def create_unique_file(candidates: Iterable[Path], content: str | bytes, mode: int = 0o666) -> Path:
    """Call `create_file` on the first of `candidates` that does not exist, and return that path."""
    for path in candidates:
        with suppress(FileExistsError):
            create_file(path, content, mode)
            return path
    raise FileExistsError("All candidate paths exist.")


def replace_file(path: Path, expected_content: bytes, content: bytes) -> Path | None:
    """Atomically replace the file at `path`, which is no symlink, if it still holds `expected_content`.

    Returns the path of a backup of the old file, or None if the content differs and nothing was written.
    """
    status = path.stat()
    if not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only, and is unchanged. Make it writable first.")
    if status.st_nlink > 1:
        raise InputError(
            f"{path} has {status.st_nlink} hard links, which replacing it would separate. It is unchanged. "
            "Use symbolic links or copies instead."
        )
    # As in Git, the new content is the lock file, so that one rename commits it and releases the lock.
    lock_path = path.with_name(f".{path.name}.artiq-pca-lock")
    _create_lock_file(lock_path, content)
    backup_path = None
    try:
        if path.read_bytes() != expected_content:
            lock_path.unlink()
            return None
        backup_paths = (path.with_name(f"{path.name}.old-{index}") for index in count(1))
        backup_path = create_unique_file(backup_paths, expected_content, 0o600)
        _copy_metadata(path, backup_path)
        _copy_metadata(path, lock_path)
        os.utime(lock_path)
    except BaseException:
        _remove_files(lock_path, backup_path)
        raise
    try:
        os.replace(lock_path, path)
    except OSError:  # after any other exception the rename may be done, and the lock another process's
        _remove_files(lock_path, backup_path)
        raise
    return backup_path


def _create_lock_file(lock_path: Path, content: bytes) -> None:
    deadline = time.monotonic() + LOCK_TIMEOUT_S
    while time.monotonic() < deadline:
        with suppress(FileExistsError):
            return create_file(lock_path, content, 0o600)
        time.sleep(LOCK_POLL_INTERVAL_S)
    raise InputError(
        f"The lock file {lock_path} still exists after {LOCK_TIMEOUT_S:g} s, so nothing was written. "
        "If no other artiq-pca command is running, delete it."
    )


def _copy_metadata(source: Path, destination: Path) -> None:
    """Copy permissions, times and extended attributes, and the group and owner where that is permitted."""
    if sys.platform != "win32":
        status = source.stat()
        with suppress(OSError):
            os.chown(destination, -1, status.st_gid)
            os.chown(destination, status.st_uid, -1)
    shutil.copystat(source, destination)


def _remove_files(*paths: Path | None) -> None:
    for path in filter(None, paths):
        path.unlink(missing_ok=True)
