"""Frames in image files, text tables and camera vendors' formats."""

import errno
import io
import logging
import math
import re
import warnings
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from artiq_pca.array_types import Floats, Frame
from artiq_pca.errors import InputError
from artiq_pca.files.array_containers import MIN_SIDE, ArrayCandidate, check_declared_size
from artiq_pca.files.text import decode_text, read_bytes
from artiq_pca.files.text_grids import (
    NOT_LABELS,
    TextLine,
    TextTable,
    compute_block_heights,
    is_word,
    parse_number,
    quote_cell,
)
from artiq_pca.limits import MAX_FRAME_SIDE

# Vendor formats: Andor's .sif and Princeton Instruments' .spe. Rows are in stored order.

SPE_HEADER_BYTES = 4100


def list_sif_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the signal frames of an Andor Solis file. Multiple regions are stacked vertically."""
    library = import_format_library("sif_parser", path)
    check_declared_size(path.stat().st_size, "its frames", path)
    try:
        frames = library.np_open(exit_stack.enter_context(_EofRaisingReader(io.FileIO(path))))[0]
    except (EOFError, ValueError, IndexError, MemoryError):
        raise InputError(f"{path} is damaged or cut short. Save it again from Andor Solis.") from None
    return [ArrayCandidate("", frames.shape, frames.dtype, lambda: frames, axes_known=True)]


def list_spe_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the frames of a WinView or LightField file, as one array for each sensor region."""
    open_image = import_format_library("imageio.v3", path).imopen
    file = exit_stack.enter_context(open_image(path.absolute(), "r", plugin="SPE", check_filesize=False))
    stack = file.properties(index=...)
    count = int(stack.shape[0])
    dtype = np.dtype(stack.dtype)
    regions = [(int(stack.shape[1]), int(stack.shape[2]))]
    stride = regions[0][0] * regions[0][1] * dtype.itemsize
    if footer := file.metadata(sdt_control=False).get("__xml"):
        regions, stride = _parse_lightfield_layout(footer, path)
    starts = np.cumsum([0, *(rows * columns * dtype.itemsize for rows, columns in regions)]).tolist()
    if (
        min(count, starts[-1]) < 1
        or starts[-1] > stride
        or SPE_HEADER_BYTES + count * stride > path.stat().st_size
    ):
        raise InputError(f"{path} claims {count} frames, but is damaged or cut short. Save it again.")

    def load_region(start: int, shape: tuple[int, int]) -> Frame:
        if len(regions) == 1 and stride == starts[-1] and shape == stack.shape[1:]:
            return np.asarray(file.read())
        # imageio would read the time stamps between the frames, and the other regions, as pixels.
        frame: Any = {
            "names": ["region"],
            "formats": [(dtype, shape)],
            "offsets": [start],
            "itemsize": stride,
        }
        return np.fromfile(path, frame, count, offset=SPE_HEADER_BYTES)["region"]

    names = [f"region{index + 1}" if len(regions) > 1 else "" for index in range(len(regions))]
    return [
        ArrayCandidate(name, (count, *shape), dtype, partial(load_region, start, shape), axes_known=True)
        for name, start, shape in zip(names, starts, regions, strict=False)
    ]


def _parse_lightfield_layout(footer: bytes, path: Path) -> tuple[list[tuple[int, int]], int]:
    """Return the shape of each region, and the frame stride in bytes."""
    frame = (
        None if b"<!DOCTYPE" in footer else ElementTree.fromstring(footer).find("{*}DataFormat/{*}DataBlock")
    )
    if frame is None:
        raise InputError(f"{path} has a footer that does not describe its frames. Save it again.")
    regions = [(int(region.attrib["height"]), int(region.attrib["width"])) for region in frame]
    return regions, int(frame.attrib["stride"])


def import_format_library(name: str, path: Path) -> ModuleType:
    """Import the module `name` of the ``formats`` extra, which the file at `path` needs."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {path} needs {name.split('.')[0]}, which is not installed. Install artiq-pca with its "
            "[formats] extra."
        ) from None


class _EofRaisingReader(io.BufferedReader):
    """Raises `EOFError` at the end of the file. sif_parser would loop forever on a truncated header."""

    def read(self, size: int | None = -1, /) -> bytes:
        if not (content := super().read(size)) and size:
            raise EOFError
        return content


# Image formats: TIFF, bitmaps such as PNG, and FITS.

BYTES_PER_PLANE = 64
# Messages that some versions of tifffile log as errors, and others as warnings.
DAMAGE_WARNING = re.compile(r"corrupted file|failed to reshape|series is missing|invalid page offset")


def list_tiff_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the page series of a TIFF file. Pages of equal size form one stack; colour is averaged."""
    import tifffile

    def filter_damage_record(record: logging.LogRecord) -> bool:
        is_damage = record.levelno >= logging.ERROR or DAMAGE_WARNING.search(record.getMessage())
        if is_damage:
            damage_messages.append(record.getMessage())
        return not is_damage

    # For a truncated file, tifffile logs a message and returns the pages that it found.
    damage_messages: list[str] = []
    tifffile.logger().addFilter(filter_damage_record)
    exit_stack.callback(tifffile.logger().removeFilter, filter_damage_record)
    file = exit_stack.enter_context(tifffile.TiffFile(path))

    def check_damage() -> None:
        if damage_messages:
            raise InputError(f"{path} is damaged or cut short ({damage_messages[0]}). Save it again.")

    def load_series(series: Any) -> Frame:
        check_declared_size(math.prod(series.keyframe.chunks) * series.dtype.itemsize, "one tile", path)
        pixels = series.asarray()
        check_damage()
        if _is_colour(series):
            return _convert_to_grey(pixels)
        return pixels

    def _is_colour(series: Any) -> bool:
        return bool(series.axes.endswith("YXS") and series.shape[-1] <= 4)

    if file.is_ome:  # tifffile makes a list of all the planes that the description claims
        sizes = re.findall(r"<(?:\w+:)?Pixels\s[^>]*", file.ome_metadata or "")
        plane_count = sum(
            math.prod(map(int, re.findall(r"""\bSize[ZCT]\s*=\s*["'](\d+)""", tag))) for tag in sizes
        )
        check_declared_size(BYTES_PER_PLANE * plane_count, f"{plane_count} planes", path)
    shapes = [series.shape[:-1] if _is_colour(series) else series.shape for series in file.series]
    check_damage()
    _check_tiff_size(file, path)
    linked_files = _find_linked_files(file, path)
    candidates = [
        ArrayCandidate(
            f"series{index}", shape, series.dtype, partial(load_series, series), linked_files=linked_files
        )
        for index, (series, shape) in enumerate(zip(file.series, shapes, strict=True))
    ]
    if candidates and len({shape[-2:] for shape in shapes}) == 1:  # pages that were appended one by one
        frame_shape = shapes[0][-2:]
        count = sum(math.prod(shape[:-2]) for shape in shapes)

        def load_all_series() -> Frame:
            return np.concatenate([part.load().reshape(-1, *frame_shape) for part in candidates])

        return [
            ArrayCandidate(
                "", (count, *frame_shape), candidates[0].dtype, load_all_series, linked_files=linked_files
            )
        ]
    return candidates


def _check_tiff_size(file: Any, path: Path) -> None:
    """Raise `InputError` if the description of the first page claims more values than tifffile found."""
    page = file.pages.first
    claimed_count = 0
    if shape := re.search(r'shape"?\s*[=:]\s*[\[(]([\d, ]*)', page.shaped_description or ""):
        claimed_count = math.prod(map(int, re.findall(r"\d+", shape[1])))
    elif metadata := file.imagej_metadata:
        plane_count = math.prod(metadata.get(key, 1) for key in ("frames", "slices", "channels"))
        claimed_count = max(plane_count, metadata.get("images", 1)) * page.imagelength * page.imagewidth
    stored_count = sum(math.prod(series.shape) for series in file.series)
    if claimed_count > stored_count:
        raise InputError(
            f"{path} claims {claimed_count} pixel values, but holds {stored_count}. It is damaged or cut "
            "short. Save it again."
        )


def _find_linked_files(file: Any, path: Path) -> frozenset[Path]:
    """Return the other files with pages of this file's series. Raises `InputError` for a missing page."""
    names = set()
    for series in file.series:
        if series.kind not in ("ome", "mmstack", "ndtiff"):
            continue
        for page in series:
            if page is None:
                raise InputError(f"{path} claims frames that none of its files holds. Save it again.")
            names.add(page.parent.filehandle.path)
    return frozenset(Path(name).resolve() for name in names) - {path.resolve()}


def list_bitmap_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the pages of a PNG, BMP, PGM or JPEG file as one stack. Colour is averaged."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = exit_stack.enter_context(Image.open(path, formats=["PNG", "BMP", "PPM", "JPEG"]))
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} claims a picture past the limit of {MAX_FRAME_SIDE} pixels a side. Check the file."
        ) from None
    if image.mode in ("RGB", "RGBA", "LA") and ";16" in str(image.tile):
        raise InputError(
            f"{path} is a 16-bit colour picture, which would lose 8 bits. Save it as grey or TIFF."
        )
    count = getattr(image, "n_frames", 1)

    def read_page(index: int) -> Frame:
        image.seek(index)
        pixels = np.asarray(image.convert("RGB") if image.mode in ("P", "LA", "CMYK") else image)
        if pixels.ndim == 3:
            return _convert_to_grey(pixels)
        return pixels

    shape = (count, image.height, image.width)
    dtype = np.dtype(np.uint16 if image.mode in ("1", "L") or ";16" in image.mode else np.float32)
    return [
        ArrayCandidate(
            "", shape, dtype, lambda: np.array([read_page(n) for n in range(count)]), axes_known=True
        )
    ]


def _convert_to_grey(pixels: Frame) -> Frame:
    colours = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1]
    if (colours == colours[..., :1]).all():
        return colours[..., 0]
    return colours.mean(axis=-1, dtype=np.float32)


def list_fits_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the primary image and the image extensions, with rows in stored order."""
    library = import_format_library("astropy.io.fits", path)
    exit_stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("ignore")  # cameras often write cards that break the standard
    # For a file that is truncated in a header, astropy warns and returns the earlier images.
    warnings.filterwarnings("error", "Error validating header|Missing padding")
    stream = exit_stack.enter_context(path.open("rb"))
    try:
        hdus = list(exit_stack.enter_context(library.open(stream, memmap=False)))
    except OSError as error:
        # astropy seeks past each image, which fails beyond the file system's largest offset.
        if error.errno != errno.EINVAL:
            raise
        raise InputError(f"{path} claims an image larger than any file can hold. Save it again.") from None
    candidates = []
    for index, hdu in enumerate(hdus):
        if not hdu.is_image or not hdu.shape:
            continue
        location = hdu.fileinfo()
        # Some cameras omit a primary image's padding. In an extension, it may mean lost images.
        size_bytes = location["datSpan"] if index else hdu.size
        if location["datLoc"] + size_bytes > path.stat().st_size:
            raise InputError(
                f"{path} claims an image of shape {hdu.shape}, but is too short to hold it. Save it again."
            )
        name = str(hdu.header.get("EXTNAME", f"hdu{index}"))
        dtype = np.dtype(library.BITPIX2DTYPE[hdu.header["BITPIX"]])
        candidates.append(ArrayCandidate(name, hdu.shape, dtype, partial(getattr, hdu, "data")))
    return candidates


# Frames as tables of numbers in text, such as Andor's ASCII.

MAX_LINES = 2**20
FORMATS_HINT = "Give .npy, .npz, TIFF, PNG, FITS, HDF5, MATLAB, .sif, .spe or a table of numbers in text."


class PixelRow(NamedTuple):
    """One line of numbers, with its leading label, if any."""

    line: TextLine
    label: str | None
    pixels: list[float]


def list_text_arrays(path: Path, exit_stack: ExitStack) -> list[ArrayCandidate]:
    """Return the frames of a text file with one pixel row per line. Text may surround each frame."""
    content = read_bytes(path)
    try:
        text = decode_text(content, path)
    except InputError:
        raise InputError(f"{path} is in no format that holds frames. {FORMATS_HINT}") from None
    pixels, line_numbers = _parse_pixel_rows(TextTable(text, path, MAX_LINES, MAX_FRAME_SIDE + 2))
    frames = _split_series(pixels, line_numbers, path)
    return [ArrayCandidate("", frames.shape, frames.dtype, lambda: frames, axes_known=True)]


def _parse_pixel_rows(table: TextTable) -> tuple[Floats, list[int]]:
    """Return the numeric rows, without the header or text labels, and the line number of each."""
    rows = _iterate_pixel_rows(table)
    leading_rows = list(islice(rows, 2))
    header = None
    if (
        len(leading_rows) == 2
        and leading_rows[0].pixels[0] in (0, 1)
        and _is_consecutive(leading_rows[0].pixels)
        and not _is_consecutive(leading_rows[1].pixels)
    ):
        header = leading_rows.pop(0).pixels
    if not leading_rows:
        raise InputError(f"{table.path} is in no format that holds frames. {FORMATS_HINT}")
    first = leading_rows[0]
    values = array("d")
    line_numbers = []
    for row in chain(leading_rows, rows):
        if row.pixels == header:
            continue
        if (row.label is None) != (first.label is None) or row.label in NOT_LABELS:
            labelled_row = first if row.label is None else row
            raise table.create_error(
                labelled_row.line, f"cell 1 is {labelled_row.label!r:.40}, not a number. Export it again."
            )
        if len(row.pixels) != len(first.pixels):
            raise table.create_error(
                row.line,
                f"it has {len(row.pixels)} numbers, but line {first.line.number} has {len(first.pixels)}. "
                "Export it again, or start a note with '# '.",
            )
        values.extend(row.pixels)
        line_numbers.append(row.line.number)
    return np.frombuffer(values).reshape(len(line_numbers), -1), line_numbers


def _iterate_pixel_rows(table: TextTable) -> Iterator[PixelRow]:
    for line in table.iter_lines():
        cells = table.split_cells(line)
        has_label = len(cells) > MIN_SIDE and _parse_pixel(cells[0]) is None
        if pixels := _parse_pixel_values(table, line, cells, has_label):
            yield PixelRow(line, cells[0] if has_label else None, pixels)


def _parse_pixel_values(table: TextTable, line: TextLine, cells: list[str], skipped: int) -> list[float]:
    """Return the values of `cells[skipped:]`, or [] for a line of text. Raise for a damaged pixel row."""
    with suppress(ValueError):
        row = [float(cell.replace(",", ".")) for cell in cells[skipped:]]
        # A single number is a frame index or a date.
        if len(row) > 1:
            return row
        return []
    values = [_parse_pixel(cell) for cell in cells[skipped:]]
    invalid_indices = [index for index, value in enumerate(values, skipped) if value is None]
    if not invalid_indices:
        return [value for value in values if value is not None]
    word_count = sum(is_word(cells[index]) and not cells[index].startswith("#") for index in invalid_indices)
    if (
        len(cells) < MIN_SIDE
        or 3 * (word_count + skipped) > len(cells)
        or (word_count and len(invalid_indices) == len(values))
    ):
        return []
    if cells[invalid_indices[0]]:
        problem = f"is {quote_cell(cells[invalid_indices[0]])}, not a number"
    else:
        problem = "is empty, which is not a 0"
    raise table.create_error(
        line, f"cell {invalid_indices[0] + 1} {problem}. Export it again, or start a note with '# '."
    )


def _parse_pixel(cell: str) -> float | None:
    if cell.lower() == "nan":
        return math.nan
    return parse_number(cell)


def _is_consecutive(row: list[float]) -> bool:
    return len(row) > 2 and bool((np.diff(row) == 1).all())


def _split_series(table: Floats, line_numbers: list[int], path: Path) -> Floats:
    """Split `table` into frames where Andor's row numbers restart, or otherwise at blank lines."""
    labels = table[:, 0]
    is_consecutive = np.diff(labels) == 1
    if 3 * is_consecutive.sum() >= 2 * len(is_consecutive) > 0 and len(np.unique(labels)) >= min(
        3, len(labels)
    ):
        height = int(np.argmin(np.append(is_consecutive, False))) + 1
        for row in np.flatnonzero(labels != np.resize(labels[:height], len(labels)))[:1]:
            raise InputError(
                f"{path}, line {line_numbers[row]}: the first column counts the rows, but holds "
                f"{labels[row]:g} here. A line is missing, repeated or damaged. Export it again."
            )
        table = table[:, 1:]
    else:
        heights = compute_block_heights(line_numbers)
        if len(set(heights)) > 1:
            mismatch_index = next(count for count, height in enumerate(heights) if height != heights[0])
            raise InputError(
                f"{path}, line {line_numbers[mismatch_index * heights[0]]}: gaps part it into frames, but "
                "this has "
                f"{heights[mismatch_index]} rows and the first {heights[0]}. Leave no gap within a frame."
            )
        height = heights[0]
    if len(table) % height:
        raise InputError(
            f"{path}: its last frame has {len(table) % height} of {height} rows. Export it again."
        )
    return table.reshape(len(table) // height, height, table.shape[1])
