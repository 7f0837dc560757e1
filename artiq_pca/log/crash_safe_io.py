"""File objects through which HDF5 writes and reads a log, so that it is valid at every moment.

HDF5 flushes its changes in address order, so a kill during a flush can leave a dangling index entry. Its SWMR
mode orders writes, but such a file cannot be opened normally after a kill. `OrderedFile` therefore buffers
HDF5's writes, and `commit` writes every block before any pointer to it. It relies on the earliest HDF5 file
format, whose B-tree nodes have a signature and no checksums.

Appending changes only the superblock, the datasets' headers and the rightmost path of each chunk index. The
reader visits all of those when it opens a log, and `SnapshotFile` caches their contents. It takes no lock, so
a reader never blocks the writer or makes it fail.
"""

import errno
import io
import os
import struct
from collections import deque
from pathlib import Path

from artiq_pca.files.writing import create_file

# Writing: the file on disk is valid HDF5 after every single write.

# Linux can interrupt a write at a page boundary. With this alignment no B-tree node spans two pages.
ALIGNMENT = {"alignment_threshold": 512, "alignment_interval": 4096}
TREE_SIGNATURE = b"TREE"
TREE_LEVEL_BYTE = 5


def build_temporary_path(path: Path) -> Path:
    """Return a hidden, random path in the directory of `path`."""
    return path.with_name(f".{os.urandom(6).hex()}.part")


def _sync_descriptor(descriptor: int) -> None:
    """Call fsync, unless the file system does not implement it."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def _sync_directory(directory: Path) -> None:
    """Force the entries of `directory` to disk, so that a new file is found after a power failure."""
    try:
        descriptor = os.open(directory, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a directory, nor can POSIX without read permission
        return
    try:
        _sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


class OrderedFile(io.RawIOBase):
    """A write-buffering file. `create` writes it to disk, and `commit` applies the writes since."""

    def __init__(self) -> None:
        # Set once a read has failed. Nothing may be committed after that.
        self.read_error: OSError | None = None
        self._disk: io.FileIO | None = None
        self._position = self._size = self._committed_size = 0
        self._staged: list[tuple[int, bytes]] = []
        self._queue: deque[tuple[int, bytes]] = deque()

    # Methods called by HDF5. They never write to the disk and never raise, because HDF5 can
    # crash on an error during a flush.

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to byte `offset`, relative to `whence`."""
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        """Return the current position in bytes."""
        return self._position

    def truncate(self, size: int | None = None) -> int:
        """Grow to `size` bytes. The file never shrinks, since a reader may rely on its length."""
        self._size = max(self._size, size or 0)
        return self._size

    def write(self, data: "bytes | memoryview") -> int:  # type: ignore[override]
        """Buffer `data` until the next `commit`."""
        block = bytes(data)
        self._staged.append((self._position, block))
        self._position += len(block)
        self._size = max(self._size, self._position)
        return len(block)

    def readinto(self, buffer: "bytearray | memoryview") -> int:  # type: ignore[override]
        """Fill `buffer` with the file's contents, including all buffered writes."""
        view = memoryview(buffer).cast("B")
        view[:] = self._read_bytes(self._position, len(view))
        self._position += len(view)
        return len(view)

    # Methods called by the log writer.

    def create(self, path: Path) -> None:
        """Atomically create `path` with the contents written so far. Never replace an existing file."""
        content = self._read_bytes(0, self._size)
        temporary_path = build_temporary_path(path)
        try:
            temporary_path.write_bytes(content)
            try:
                os.link(temporary_path, path)
            except FileExistsError:
                raise
            except OSError:  # FAT and some network shares have no hard links
                create_file(path, content)
        finally:
            temporary_path.unlink(missing_ok=True)
        self._disk = io.FileIO(path, "r+")
        self.sync()
        _sync_directory(path.parent)
        self._staged.clear()
        self._committed_size = self._size

    def commit(self, last_offset: int, last_write: bytes) -> None:
        """Apply the staged writes in a safe order, and then `last_write`, which publishes them."""
        if self._size > max([self._committed_size] + [offset + len(data) for offset, data in self._staged]):
            self._staged.append((self._size - 1, b"\0"))  # HDF5 rejects a file shorter than it claims
        self._queue.extend(sorted(self._staged, key=self._get_write_priority))
        self._queue.append((last_offset, last_write))
        self._staged.clear()
        self._committed_size = self._size
        self.drain()

    def drain(self) -> None:
        """Apply the queued writes. After an OSError the remainder stays queued, and the file stays valid."""
        while self._queue:
            self.write_unbuffered(*self._queue[0])
            self._queue.popleft()

    def write_unbuffered(self, offset: int, data: bytes) -> None:
        """Write `data` at byte `offset`, bypassing the staged and queued writes."""
        assert self._disk is not None
        self._disk.seek(offset)
        while data:
            data = data[self._disk.write(data) or 0 :]

    def sync(self) -> None:
        """Force all that was written to disk. Between commits, that is a consistent file."""
        assert self._disk is not None
        _sync_descriptor(self._disk.fileno())

    def release(self) -> None:
        """Close the file on disk. Writes that were never committed are dropped."""
        if self._disk is not None:
            with self._disk as disk:
                self._disk = None
                os.fsync(disk.fileno())

    def _get_write_priority(self, write: tuple[int, bytes]) -> tuple[int, int]:
        offset, data = write
        if offset >= self._committed_size:
            return 0, 0  # new space, which nothing references yet
        if offset == 0:
            return 1, 0  # the superblock, whose end-of-file address covers that space
        if not data.startswith(TREE_SIGNATURE) or len(data) <= TREE_LEVEL_BYTE:
            return 2, 0  # rows in chunks that exist, and datasets' sizes
        # Parents first: a node that splits must keep its entries until the parent references the new node.
        return 3, -data[TREE_LEVEL_BYTE]

    def _read_bytes(self, start: int, count: int) -> bytearray:
        content = bytearray(count)
        if self._disk is not None:
            try:
                self._disk.seek(start)
                self._disk.readinto(content)
            except OSError as error:
                self.read_error = error
        for offset, data in (*self._queue, *self._staged):
            low = max(start, offset)
            high = min(start + count, offset + len(data))
            if low < high:
                content[low - start : high - start] = data[low - offset : high - offset]
        return content


# Reading: a consistent snapshot of a file to which a run is appending.

TREE_LEVEL_AND_COUNT = 8
HEAP_SIGNATURE = b"GCOL\x01"
# The header of a global heap of strings, and of each entry in it: an index and a size.
HEAP_HEADER = struct.Struct("<H6xQ")


class SnapshotFile(io.FileIO):
    """A read-only file that caches each block that is read, until `freeze`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r")
        self._cache: dict[tuple[int, int], bytes] = {}
        self._stale_blocks: dict[tuple[int, int], bytes] = {}
        self._is_caching = True

    def readinto(self, buffer: "bytearray | memoryview") -> int:  # type: ignore[override]
        """Fill `buffer`, from the cache if possible. Bytes past the end read as zeros."""
        view = memoryview(buffer).cast("B")
        cache_key = self.tell(), len(view)
        if cache_key in self._cache:
            view[:] = self._cache[cache_key]
            return len(view)
        count = self._fill_buffer(view)
        if self._is_caching:
            self._cache[cache_key] = bytes(view)
            if view[: len(HEAP_SIGNATURE)] == HEAP_SIGNATURE:
                self._check_heap(cache_key[0])
        return count

    def clear_cache(self) -> None:
        """Invalidate the cache, so that later reads are no older than the reads so far."""
        self._stale_blocks = self._cache
        self._cache = {}

    def has_changed(self) -> bool:
        """Return whether a cached block differs from the disk. The file's mtime is too coarse for this."""
        for (offset, length), block in (*self._stale_blocks.items(), *self._cache.items()):
            self.seek(offset)
            if self.read(length).ljust(length, b"\0") != block:
                return True
        return False

    def freeze(self) -> None:
        """Stop caching, and serve the cached blocks from now on. Raise OSError if an index node has split."""
        self._is_caching = False
        for (offset, _), node in self._cache.items():
            # A parent gains its entry before a child loses any, so unchanged parents imply complete children.
            if node.startswith(TREE_SIGNATURE) and any(node[TREE_LEVEL_BYTE : TREE_LEVEL_BYTE + 1]):
                self.seek(offset)
                if self.read(TREE_LEVEL_AND_COUNT) != node[:TREE_LEVEL_AND_COUNT]:
                    raise OSError("its index changed while it was being opened")

    def _check_heap(self, start: int) -> None:
        """Raise OSError if the heap at `start` is corrupt. HDF5 loops forever on a zero-length entry."""

        def read_header(offset: int) -> tuple[int, int]:
            self.seek(offset)
            return HEAP_HEADER.unpack(self.read(HEAP_HEADER.size).ljust(HEAP_HEADER.size, b"\0"))

        end = start + read_header(start)[1]
        offset = start + HEAP_HEADER.size
        while offset + HEAP_HEADER.size <= end:
            index, size = read_header(offset)
            length = HEAP_HEADER.size + size + -size % 8 if index else size  # entry 0 is the free space
            if not 0 < length <= end - offset:
                raise OSError("a heap of its texts is broken")
            offset += length

    def _fill_buffer(self, view: memoryview) -> int:
        count = 0
        while count < len(view) and (read_count := super().readinto(view[count:])):
            count += read_count
        view[count:] = bytes(len(view) - count)
        return count
