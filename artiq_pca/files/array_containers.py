"""Read frames from containers of named arrays: NumPy, HDF5 and MATLAB files.

SciPy loads a MATLAB variable in full and trusts each size in it, so its tags are validated first, with
bounded memory.
"""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from artiq_pca.array_types import Frame
from artiq_pca.errors import InputError
from artiq_pca.files.npy import map_npy, read_header
from artiq_pca.limits import MAX_STACK_BYTES

# Selection of the image among a file's arrays, from their headers alone.

IMAGE_WORDS = re.compile(r"frame|image|im(?:g|s?\b)|cam|pic|photo|fluo|ccd|cmos|andor|atom|shot|stack")
OTHER_WORDS = re.compile(
    r"back|\bbk?g|dark|bias|flat|mask|phase|slm|\bref|psf|thumb|occup|truth|label|thresh"
)
MIN_SIDE = 4
# Noise limits the compression ratio of camera frames to a few. Only blank or absent pixels reach 1000.
MAX_COMPRESSION_RATIO = 200
ALWAYS_ALLOWED_BYTES = 2**26


@dataclass(frozen=True)
class ArrayCandidate:
    """One array of a file. `load` reads its pixels, and is called only if the array is selected."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Frame]
    # Whether the format itself defines the axes as [frame, row, column].
    axes_known: bool = False
    # The other files of an acquisition that spans several, as resolved paths.
    linked_files: frozenset[Path] = frozenset()

    @property
    def size_bytes(self) -> int:
        """The memory that the loaded array would occupy."""
        return math.prod(self.shape) * self.dtype.itemsize

    def __str__(self) -> str:
        return f"{self.name} ({'x'.join(map(str, self.shape)) or 'one value'}, {self.dtype})"


def check_declared_size(
    size_bytes: int, description: str, path: Path, max_bytes: int = MAX_STACK_BYTES
) -> None:
    """Raise `InputError` if a header's `size_bytes` exceeds `max_bytes` or is implausible for the file."""
    claim = f"{path} claims {size_bytes / 2**30:.3g} GiB in {description}"
    if size_bytes > max_bytes:
        raise InputError(
            f"{claim}, which takes the frames past the limit of {MAX_STACK_BYTES // 2**30} GiB. Give fewer "
            "frames, or a smaller region."
        )
    if size_bytes > max(ALWAYS_ALLOWED_BYTES, MAX_COMPRESSION_RATIO * path.stat().st_size):
        raise InputError(
            f"{claim}, past the limit of {MAX_COMPRESSION_RATIO} times its own size. Check the file; if its "
            "frames are truly so blank, save them without compression."
        )


def build_natural_sort_key(name: str) -> list[str | int]:
    """Return a key that sorts shot_2 before shot_10."""
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d{1,30})", name.lower()))
    ]


def mask_numbers(name: str) -> str:
    """Return `name` with * for each number. All members of a series give the same result."""
    return re.sub(r"\d+", "*", name)


def select_image_arrays(
    candidates: Sequence[ArrayCandidate], dataset_name: str | None, path: Path
) -> list[ArrayCandidate]:
    """Return the image, or the numbered series of images, among `candidates`.

    `dataset_name` is a dataset name, with optional wildcards, or None to select by name and size.
    """
    ordered = sorted(candidates, key=lambda candidate: build_natural_sort_key(candidate.name))
    arrays = [c for c in ordered if c.dtype.kind in "buif" and len(c.shape) >= 2 and min(c.shape) > 0]
    if dataset_name is not None and any(candidate.name for candidate in candidates):
        name = dataset_name.strip("/")
        named = [c for c in arrays if c.name == name] or [c for c in arrays if fnmatchcase(c.name, name)]
        if not named:
            raise InputError(
                f"{path} has no picture named {dataset_name!r}. It holds: "
                f"{_format_candidates(arrays or ordered)}."
            )
        return named
    images = [c for c in arrays if sorted(c.shape)[-2] >= MIN_SIDE] or (arrays if len(ordered) == 1 else [])
    if not images:
        raise InputError(
            f"{path} holds no picture, which is an array of numbers with rows and columns. "
            f"It holds: {_format_candidates(ordered)}."
        )
    series: dict[tuple[str, tuple[int, ...]], list[ArrayCandidate]] = {}
    for image in images:
        series.setdefault((mask_numbers(image.name), image.shape), []).append(image)
    # Two arrays such as camera1 and camera2 are alternatives, not a series.
    alternatives = [
        group
        for members in series.values()
        for group in ([members] if len(members) > 2 else [[c] for c in members])
    ]
    max_pixel_count = max(sum(math.prod(c.shape) for c in group) for group in alternatives)
    criteria: tuple[Callable[[list[ArrayCandidate]], object], ...] = (
        lambda group: 200 * len(group) * math.prod(group[0].shape) > max_pixel_count,
        lambda group: group[0].dtype.kind != "b" and not OTHER_WORDS.search(_normalise_name(group[0].name)),
        lambda group: IMAGE_WORDS.search(_normalise_name(group[0].name)),
        lambda group: 8 * len(group) * math.prod(group[0].shape) > max_pixel_count,
    )
    for criterion in criteria:
        alternatives = [group for group in alternatives if criterion(group)] or alternatives
    if len(alternatives) > 1:
        raise InputError(
            f"{path} holds several arrays that could be the picture: "
            f"{_format_candidates([g[0] for g in alternatives])}. Name one with --dataset."
        )
    return alternatives[0]


def _normalise_name(name: str) -> str:
    return re.sub(r"[^a-z]+", " ", name.lower())


def _format_candidates(candidates: Sequence[ArrayCandidate]) -> str:
    if len(candidates) > 20:
        suffix = f", and {len(candidates) - 20} more"
    else:
        suffix = ""
    return ", ".join(str(candidate).strip() for candidate in candidates[:20]) + suffix or "nothing"


# Files of named arrays: NumPy and HDF5. Nothing in them is unpickled or evaluated.

# HDF5 spends about this much memory on each chunk of a read, stored or not.
BYTES_PER_CHUNK = 4096


def list_npy_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the single array of a ``.npy`` file."""
    values = map_npy(path)
    return [ArrayCandidate("", values.shape, values.dtype, partial(np.load, path, allow_pickle=False))]


def list_npz_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the arrays of a ``.npz`` archive."""
    archive = exit_stack.enter_context(zipfile.ZipFile(path))

    def load_array(member: zipfile.ZipInfo) -> Frame:
        with archive.open(member) as file:
            return npy_format.read_array(file, allow_pickle=False)

    candidates = []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            # Other methods decompress an entire block at once, regardless of its size.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path} is not packed as NumPy does. Save it with numpy.savez_compressed.")
            with archive.open(member) as file:
                shape, dtype = read_header(file, path)
            candidates.append(ArrayCandidate(member.filename[:-4], shape, dtype, partial(load_array, member)))
    return candidates


def list_hdf5_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the datasets of an HDF5 or MATLAB 7.3 file; for an artiq-pca log, its completed frames."""
    import h5py

    with suppress(ImportError):
        import_module("hdf5plugin")  # registers Blosc, LZ4, Zstandard and other filters
    file = exit_stack.enter_context(h5py.File(path, "r", locking=False))  # a run may still be writing it

    def load_array(name: str, part: Any = ()) -> Frame:
        dataset = file[name]
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{path}: {name} keeps its data in other files. Give those files instead.")
        if dataset.chunks:
            check_declared_size(
                math.prod(dataset.chunks) * dataset.dtype.itemsize, f"one chunk of {name}", path
            )
            count = _count_chunks(dataset)
            check_declared_size(BYTES_PER_CHUNK * count, f"{count} chunks of {name}", path)
        if part == ():
            _check_storage(dataset, path)
        try:
            pixels = dataset[part]
        except OSError:
            _check_filters(dataset, path)
            raise
        if "MATLAB_class" in dataset.attrs:
            return pixels.T
        return pixels

    if file.attrs.get("format") in ("artiq-pca-log", b"artiq-pca-log"):
        check_declared_size(file["status"].nbytes, "status", path)
        frame_count = int(np.ravel(load_array("status")["frames"])[0])
        if not frame_count:
            raise InputError(f'{path} is a log that kept no frames. Run with frames = "all" under [log].')
        frames = file["camera/frames"]
        shape = (frame_count, *frames.shape[1:])
        return [
            ArrayCandidate(
                "", shape, frames.dtype, partial(load_array, frames.name, slice(frame_count)), axes_known=True
            )
        ]

    candidates = []

    def add_candidate(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            is_matlab = "MATLAB_class" in item.attrs  # which stores its axes in reverse
            shape = item.shape[::-1] if is_matlab else item.shape
            candidates.append(ArrayCandidate(name, shape, item.dtype, partial(load_array, name)))

    file.visititems(add_candidate)
    return candidates


def _check_filters(dataset: Any, path: Path) -> None:
    """Raise `InputError` if `dataset` is compressed with a filter that HDF5 has not loaded."""
    import h5py

    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        filter_id, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(filter_id):
            label = f"{filter_id} {name.decode(errors='replace')[:40]}".strip()
            raise InputError(
                f"{path}: {dataset.name} needs the HDF5 filter {label}, which is not installed. Install "
                "hdf5plugin, or set HDF5_PLUGIN_PATH to the directory of the filter's plugin."
            ) from None


def _check_storage(dataset: Any, path: Path) -> None:
    """Raise `InputError` if part of `dataset` was never written, since HDF5 would return its fill value."""
    if dataset.chunks:
        is_complete = dataset.id.get_num_chunks() >= _count_chunks(dataset)
    else:
        is_complete = dataset.id.get_storage_size() > 0
    if not is_complete:
        raise InputError(
            f"{path}: {dataset.name} claims the shape {dataset.shape}, but part of it was never written. "
            "Save only the frames that were acquired."
        )


def _count_chunks(dataset: Any) -> int:
    return math.prod(-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True))


# MATLAB files of versions 4 to 7. Version 7.3 is HDF5.

NUMBER_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{criterion}int{bits}": f"{criterion}int{bits}" for criterion in ("", "u") for bits in (8, 16, 32, 64)
}
FILE_HEADER_BYTES = 128
TAG_BYTES = 8
# Element types.
MATRIX = 14
COMPRESSED = 15
# Matrix classes.
CELL = 1
STRUCT = 2
OBJECT = 3
SPARSE = 5
OPAQUE = 17
MAX_CELLS = 100_000
MAX_LEVELS = 32
MAX_HEADER_LENGTH = 4096
BLOCK_BYTES = 2**20


def list_matlab_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the numeric variables and, if none is an image, also the arrays in structs and cells."""
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    file = exit_stack.enter_context(path.open("rb"))
    if matfile_version(file)[0] == 1:
        parsed_variables = list(_iterate_variables(file, path))
    else:
        parsed_variables = []

    def load_array(name: str) -> Any:
        for variable in parsed_variables:
            if variable.name == name:
                variable.check_size()
        file.seek(0)
        return loadmat(file, variable_names=[name])[name]

    file.seek(0)
    variables = whosmat(file)
    candidates = [
        ArrayCandidate(name, shape, np.dtype(NUMBER_TYPES[matrix_class]), partial(load_array, name))
        for name, shape, matrix_class in variables
        if matrix_class in NUMBER_TYPES
    ]
    # The contents of a struct or a cell array are known only after loading, so they are the fallback.
    if not any(sorted(candidate.shape)[-2] >= 4 * MIN_SIDE for candidate in candidates):
        container_names = [name for name, _, matrix_class in variables if matrix_class in ("struct", "cell")]
        declared_bytes = sum(
            variable.size_bytes for variable in parsed_variables if variable.name in container_names
        )
        check_declared_size(declared_bytes, f"structs or cells ({', '.join(container_names[:5])})", path)
        for name in container_names:
            candidates.extend(_iterate_nested_arrays(name, load_array(name)))
    return candidates


def _iterate_nested_arrays(name: str, value: Any) -> Iterator[ArrayCandidate]:
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield ArrayCandidate(name, value.shape, value.dtype, lambda: value)
        return
    for index, item in enumerate(value.ravel(order="F"), 1):
        label = name if value.size == 1 else f"{name}/{index}"
        for field in value.dtype.names or [""]:
            yield from _iterate_nested_arrays(f"{label}/{field}".rstrip("/"), item[field] if field else item)


def _iterate_variables(file: IO[bytes], path: Path) -> Iterator["_Variable"]:
    file.seek(FILE_HEADER_BYTES - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    start = FILE_HEADER_BYTES
    cells = _CellCount(path)
    while tag := file.read(TAG_BYTES):
        element_type, size = struct.unpack(f"{order}II", tag)
        cells.add(1)
        yield _Variable(_Stream(file, start, element_type == COMPRESSED), order, cells)
        start = file.seek(start + TAG_BYTES + size)


class _CellCount:
    """Limits the cell count. A loaded cell takes some hundred bytes, but an empty one few in the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._count = 0

    def add(self, count: int) -> None:
        self._count += count
        if self._count > MAX_CELLS:
            raise InputError(
                f"{self.path} claims {self._count} cells and fields or more, past the limit of {MAX_CELLS}. "
                "Save the frames as one array, in a file of their own."
            )


class _Stream:
    """A variable's bytes, starting at its matrix tag. Skipped bytes are decompressed only on a later read."""

    def __init__(self, file: IO[bytes], start: int, is_compressed: bool) -> None:
        self._file = file
        self._start = start + TAG_BYTES if is_compressed else start
        self._is_compressed = is_compressed
        self.rewind()

    def rewind(self) -> None:
        self.position = 0
        self._decompressed_count = 0
        self._file_offset = self._start
        self._decompressor: Any = None

    def read(self, count: int) -> bytes:
        if self._is_compressed:
            while self._decompressed_count < self.position:
                self._decompress_bytes(min(self.position - self._decompressed_count, BLOCK_BYTES))
            content = self._decompress_bytes(count)
        else:
            self._file.seek(self._start + self.position)
            content = self._file.read(count)
        self.position += count
        return content

    def _decompress_bytes(self, count: int) -> bytes:
        self._decompressor = self._decompressor or zlib.decompressobj()
        content = b""
        while len(content) < count:
            if not (compressed := self._decompressor.unconsumed_tail):
                self._file.seek(self._file_offset)
                compressed = self._file.read(MAX_HEADER_LENGTH)
                self._file_offset += len(compressed)
            chunk = self._decompressor.decompress(compressed, count - len(content))
            if not chunk and (not compressed or self._decompressor.eof):
                raise ValueError("a variable is cut short")
            content += chunk
        self._decompressed_count += count
        return content


class _Variable:
    def __init__(self, stream: _Stream, order: str, cells: _CellCount) -> None:
        self._stream = stream
        self._order = order
        self._cells = cells
        self.size_bytes = self._read_tag()[1]
        self.name = self._read_matrix_header()[2]
        check_declared_size(self.size_bytes, f"the variable {self.name}", cells.path)

    def check_size(self) -> None:
        self._stream.rewind()
        self._check_matrix(self._read_tag()[1], 0)

    def _check_matrix(self, size_bytes: int, level: int) -> None:
        """Check that each element lies within its matrix, and that each count is backed by elements."""
        if level > MAX_LEVELS:
            raise ValueError(f"{self.name} is nested more than {MAX_LEVELS} deep")
        end = self._stream.position + size_bytes
        matrix_class, count, _ = self._read_matrix_header()
        if matrix_class in (STRUCT, OBJECT):
            if matrix_class == OBJECT:
                self._read_short_element()  # the name of its class
            (name_bytes,) = struct.unpack(f"{self._order}i", self._read_short_element())
            _, names_bytes, next_offset = self._read_tag()
            self._stream.position = next_offset
            fields = max(1, names_bytes // max(1, name_bytes))
            self._cells.add(max(1, count) * fields)
        elif matrix_class == CELL:
            self._cells.add(count)
        elif matrix_class != SPARSE and count > size_bytes:
            raise ValueError(f"{self.name} claims {count} values in {size_bytes} bytes")
        element_count = 0
        while self._stream.position < end:
            element_type, size, next_offset = self._read_tag()
            if next_offset > end + TAG_BYTES or (element_count := element_count + 1) > MAX_CELLS:
                raise ValueError(f"{self.name} claims a part of {size} bytes in {size_bytes}")
            if matrix_class not in (CELL, STRUCT, OBJECT) and element_count > 2:
                self._cells.add(1)  # more than a real and an imaginary part
            if element_type == MATRIX and size:
                self._check_matrix(size, level + 1)
            self._stream.position = next_offset

    def _read_matrix_header(self) -> tuple[int, int, str]:
        """Read a matrix's class, value count and name."""
        matrix_class = struct.unpack(f"{self._order}II", self._read_short_element())[0] & 0xFF
        if matrix_class == OPAQUE:
            return matrix_class, 0, ""
        shape = np.frombuffer(self._read_short_element(), f"{self._order}u4")
        return matrix_class, math.prod(shape.tolist()), self._read_short_element().decode("latin-1")

    def _read_short_element(self) -> bytes:
        _, size, next_offset = self._read_tag()
        if size > MAX_HEADER_LENGTH:
            raise ValueError(f"it claims a name or a shape of {size} bytes")
        content = self._stream.read(size)
        self._stream.position = next_offset
        return content

    def _read_tag(self) -> tuple[int, int, int]:
        """Read an element's type and size, and the next element's offset. A tag can hold 4 data bytes."""
        (word,) = struct.unpack(f"{self._order}I", self._stream.read(4))
        if word >> 16:
            return word & 0xFFFF, min(word >> 16, 4), self._stream.position + 4
        (size,) = struct.unpack(f"{self._order}I", self._stream.read(4))
        return word, size, self._stream.position + size + -size % TAG_BYTES
