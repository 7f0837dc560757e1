"""Lists of positions, of sites in camera pixels or of traps in micrometres: text, CSV, JSON or ``.npy``."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError
from artiq_pca.files.npy import is_npy, read_npy
from artiq_pca.files.text import decode_text, is_json, parse_json, read_bytes
from artiq_pca.files.text_grids import (
    SPACES,
    SUMMARIES,
    UNSPLIT,
    TextLine,
    TextTable,
    has_constant_step,
    is_word,
    parse_number,
    quote_cell,
)
from artiq_pca.limits import MAX_ARRAY_SIDE, MAX_FRAME_SIDE

MAX_SITES = MAX_ARRAY_SIDE**2
MAX_COLUMNS = 64
MAX_CELLS = 8 * MAX_SITES
# If a file has both, row and column are site indices, and x and y are pixel coordinates.
AXIS_NAMES = (({"y"}, {"x"}), ({"row", "rows", "r"}, {"col", "cols", "column", "columns", "c"}))
FILLER_WORDS = {"pos", "position", "centre", "center", "site", "trap", "in"}
# numpy.savetxt writes the header as a comment. One that names x and y must be applied or rejected.
COMMENTED_HEADER = re.compile(
    r"(?im)^#+ *(\w+: *)?(?=.{0,99}(?<![a-z])(x(?![a-z]).{0,99}(?<![a-z])y(?![a-z])|col.{0,20}row))"
)
OTHER_UNIT = re.compile(r"(?i)(?<![a-z])(mm|nm|px|pixels?|(milli|nano)?met(re|er)s?)(?![a-z])")
MAX_COORDINATE_UM = 1e6


class _Unit(NamedTuple):
    """The unit of a list: the words allowed beside an axis name, the axis names, and text for errors."""

    words: set[str]
    axes: tuple[tuple[set[str], set[str]], ...]
    axis_word: str
    hint: str


PIXELS = _Unit(
    FILLER_WORDS | {"px", "pix", "pixel", "pixels"},
    AXIS_NAMES,
    "pixel axis",
    "Give two numbers for each site, in pixels, named x and y, or row and col.",
)
MICROMETRES = _Unit(
    # The micro sign, and the Greek letter that looks the same.
    FILLER_WORDS | {"um", "\u00b5m", "\u03bcm", "micron", "microns", "micrometres", "micrometers"},
    AXIS_NAMES[:1],
    "axis in micrometres",
    "Give two numbers for each trap, in micrometres, named x and y, or unnamed as [y, x].",
)


def read_site_list(path: str | PathLike[str]) -> Floats:
    """Return [row, column] in pixels for each site, in file order.

    x is the column and y the row. Unnamed pairs are [row, column], as `calibrate` prints them.
    """
    sites = _read_pairs(Path(path), PIXELS)
    for row, column in sites[~((sites >= -0.5) & (sites <= MAX_FRAME_SIDE)).all(axis=1)][:1]:
        raise InputError(
            f"{path}: the site at row {row:g}, column {column:g} is in no camera frame. {PIXELS.hint}"
        )
    for row, column in _find_duplicates(sites):
        raise InputError(f"{path} lists the site at row {row:g}, column {column:g} twice. Remove one.")
    return sites


def read_positions_um(path: str | PathLike[str]) -> Floats:
    """Return [y, x] in micrometres for each trap, in file order.

    Unnamed pairs are [y, x], as in a lab file. Raise `InputError` if the file names another unit.
    """
    traps = _read_pairs(Path(path), MICROMETRES)
    for y, x in traps[~(np.abs(traps) <= MAX_COORDINATE_UM).all(axis=1)][:1]:
        raise InputError(f"{path}: y = {y:g}, x = {x:g} is no place for a trap. {MICROMETRES.hint}")
    for y, x in _find_duplicates(traps):
        raise InputError(f"{path} lists the trap at y = {y:g}, x = {x:g} twice. Remove one.")
    return traps


def _read_pairs(path: Path, unit: _Unit) -> Floats:
    content = read_bytes(path)
    if is_npy(content):
        pairs = read_npy(path).astype(float)
    else:
        text = decode_text(content, path)
        if is_json(text):
            coordinates = _parse_json_pairs(parse_json(text, path), path, unit)
        else:
            coordinates = _parse_table_pairs(text, path, unit)
        pairs = np.array(coordinates, float).reshape(-1, 2)
        # A title or a comment may give the unit where the columns' names do not.
        start = text[:1000].lower()
        has_unit = any(word in unit.words - FILLER_WORDS for word in re.findall(r"[^\W_]+", start))
        if unit is MICROMETRES and not has_unit and (other_unit := OTHER_UNIT.search(start)):
            raise InputError(
                f"{path} speaks of {other_unit[0]!r}. Convert it, or name its columns x_um and y_um."
            )
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= MAX_SITES:
        raise InputError(
            f"{path} holds a table of shape {pairs.shape}, not 1 to {MAX_SITES} sites. {unit.hint}"
        )
    return pairs


def _find_duplicates(pairs: Floats) -> Floats:
    distinct, counts = np.unique(pairs, axis=0, return_counts=True)
    return distinct[counts > 1]


def _find_axes(names: Sequence[str], unit: _Unit) -> tuple[int, int] | None:
    """Return the indices in `names` of y (or the row) and of x (or the column), or None."""
    stems = [
        " ".join(sorted(set(re.findall(r"[^\W_]+|\ufffd", name.lower())) - unit.words)) for name in names
    ]
    for spellings in unit.axes:
        rows, columns = ([i for i, stem in enumerate(stems) if stem in axis] for axis in spellings)
        if len(rows) == len(columns) == 1:
            return rows[0], columns[0]
        if any(set(stem.split()) & (spellings[0] | spellings[1]) for stem in stems):
            break  # such as x_um: adjacent row and col columns would not be pixels either
    return None


def _parse_json_pairs(document: Any, path: Path, unit: _Unit) -> list[list[float]]:
    if isinstance(document, dict):
        document = document.get("sites" if unit is PIXELS else "positions_um", document)
    if isinstance(document, dict) and (axes := _find_axes(list(document), unit)):
        rows, columns = (list(document.values())[axis] for axis in axes)
        if not (isinstance(rows, list) and isinstance(columns, list) and len(rows) == len(columns)):
            raise InputError(f"{path}: its two coordinates are not lists of one length. {unit.hint}")
        document = [list(pair) for pair in zip(rows, columns, strict=True)]
    pairs = []
    # An object's members are unordered, so sort them by name, with 9 before 10.
    by_name = isinstance(document, dict) and sorted(
        document.items(), key=lambda item: (len(item[0]), item[0])
    )
    for name, site in by_name or enumerate(document):
        pair = site
        if isinstance(site, dict) and (axes := _find_axes(list(site), unit)):
            pair = [list(site.values())[axis] for axis in axes]
        if isinstance(pair, list):
            values = [parse_number(str(value).strip()) for value in pair]
        else:
            values = []
        if len(values) != 2 or values[0] is None or values[1] is None:
            raise InputError(f"{path}: the site {name!r} is {quote_cell(str(site))}. {unit.hint}")
        pairs.append([values[0], values[1]])
    return pairs


def _parse_table_pairs(text: str, path: Path, unit: _Unit) -> list[list[float]]:
    text = COMMENTED_HEADER.sub("", text)
    table = TextTable(text, path, MAX_SITES, MAX_COLUMNS)
    heading: list[tuple[TextLine, list[str]]] = []
    rows: list[tuple[TextLine, list[str]]] = []
    count = 0
    for line in table.iter_lines():
        cells = table.split_cells(line)
        if (count := count + len(cells)) > MAX_CELLS:
            raise InputError(f"{path} is past the limit of {MAX_CELLS} cells. Keep only the two coordinates.")
        if cells:
            header_axes = heading and len(heading[-1][1]) == len(cells) and _find_axes(heading[-1][1], unit)
            (heading if not rows and not header_axes and _is_heading(cells) else rows).append((line, cells))
    if not rows:
        raise InputError(f"{path} lists no sites. {unit.hint}")
    if table.separator not in (SPACES, UNSPLIT):
        # Trailing empty cells count, up to the width of the header or the longest line.
        width = max(len(cells) for _, cells in heading[-1:] + rows)
        for line, cells in rows:
            cells += [""] * (min(width, line.text.count(table.separator) + 1) - len(cells))
    axes = _find_coordinate_columns(table, heading, rows, unit)
    pairs = []
    decimal_marks = set()
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise table.create_error(
                line,
                f"it has {len(cells)} cells, but line {rows[0][0].number} has {len(rows[0][1])}. {unit.hint}",
            )
        if cells[0].lower() in SUMMARIES:
            raise table.create_error(
                line, f"{quote_cell(cells[0])} sums up the table, and is no site. Delete the line."
            )
        pair = []
        for axis in axes:
            if (value := parse_number(cells[axis])) is None:
                raise table.create_error(
                    line, f"cell {axis + 1} is {quote_cell(cells[axis])}, not a number. {unit.hint}"
                )
            decimal_marks |= set(cells[axis]) & set(".,")
            pair.append(value)
        if len(decimal_marks) > 1:
            raise table.create_error(
                line, "numbers have both points and commas. Use one decimal mark, and no other."
            )
        pairs.append(pair)
    return pairs


def _is_heading(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if is_word(cell) and not re.match(r"[-+(\[]?\d", cell)]
    return len(words) == len(filled) or len(words) > 1 or (len(filled) == 1 and is_word(filled[0]))


def _find_coordinate_columns(
    table: TextTable,
    heading: list[tuple[TextLine, list[str]]],
    rows: list[tuple[TextLine, list[str]]],
    unit: _Unit,
) -> tuple[int, int]:
    first_line, first = rows[0]
    for line, names in reversed(heading):
        if table.separator == SPACES:
            names = [
                name for name in names if name.strip("()[]").lower() not in unit.words - {"site", "trap"}
            ]
        if axes := _find_axes(names, unit):
            # pandas and R leave the column of labels without a name.
            shift = int(len(first) == len(names) + 1 and table.separator == SPACES)
            if len(names) + shift != len(first):
                raise table.create_error(
                    first_line,
                    f"it has {len(first)} cells under {len(names)} names. Fill every cell; with decimal "
                    "commas, separate cells by semicolons.",
                )
            return axes[0] + shift, axes[1] + shift
        # Unrecognised names may mean that x comes first.
        if len(names) == len(first) or {"x", "y"} <= set(re.findall("[a-z]+", line.text.lower())):
            raise table.create_error(
                line, f"{quote_cell(line.text)} does not say which {unit.axis_word} is which. {unit.hint}"
            )
    labels = [cells[0] for _, cells in rows]
    has_labels = (
        all(map(is_word, labels)) or not any(labels) or (labels[0] in "01" and has_constant_step(labels))
    )
    if len(first) != 2 and not (len(first) == 3 and has_labels):
        raise table.create_error(
            first_line, f"it has {len(first)} cells, and no line above names them. {unit.hint}"
        )
    return len(first) - 2, len(first) - 1
