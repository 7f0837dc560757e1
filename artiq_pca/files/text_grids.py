"""Find the grid of symbols in a text table, between its title and its labels.

A line or a column is dropped only when it cannot be a damaged row or column of the grid.
Where a clean grid and some other table would be written alike, it is read as clean, with a warning.
"""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from artiq_pca.errors import InputError
from artiq_pca.limits import MAX_ARRAY_SIDE

# Splitting lines into cells, with separator detection.

SPACES = " "
UNSPLIT = ""
SEPARATOR_HINT = re.compile(r'\s*"?sep=([^\n])"?[,;\t ]*\n', re.IGNORECASE)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
# Space-separated numbers after an optional label: any comma in them is a decimal comma.
SPACED_NUMBERS = re.compile(
    r"(?![^\W\d]{2,} +\S+$)([^\s,]+|[+-]?\d+,\d+)( +[+-]?\d+(,\d+)?([eE][+-]?\d+)?)++ *[+-]?"
)
# "# text" is a comment. "#N/A" and rows drawn with # and . are not, and must not be skipped.
COMMENT_OR_RULE = re.compile(r"\s*(#+\s(?![#.01\s]*[#.][#.01\s]*$).*|#|```\w*|\|?[ :]*[-=]{3}[-=|: +]*)")
# Spreadsheets write booleans in the user's language.
BOOLEANS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero", "vero", "waar"), "1"),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso", "onwaar"), "0"),
}
NOT_LABELS = {"nan", "na", "n/a", "#n/a", "none", "null", "inf", "?", "-", ""}
SUMMARIES = {"total", "totals", "sum", "mean", "average", "min", "max"}
MAX_EXTRA_LINES = 10_000
LINES_SAMPLED = 200
CHARACTERS_SAMPLED = 400
MAX_NUMBER_LENGTH = 40


class TextLine(NamedTuple):
    """One line of a file, with its number from 1."""

    number: int
    text: str


class TextTable:
    """The non-blank lines of a text, and their cell separator."""

    def __init__(self, text: str, path: Path, max_lines: int, max_cells: int) -> None:
        # Blank lines and comments are allowed, but limited because each must be scanned.
        if (count := text.count("\n")) > 2 * max_lines + MAX_EXTRA_LINES:
            raise InputError(
                f"{path} has {count} lines, past the limit of {max_lines} rows. Check that it is the right "
                "file."
            )
        self.path = path
        self._text = text
        self._max_cells = max_cells
        hint = SEPARATOR_HINT.match(text)
        self._start = hint.end() if hint else 0
        self.separator = UNSPLIT
        sample = [line.text[:CHARACTERS_SAMPLED] for line in islice(self.iter_lines(), LINES_SAMPLED)]
        if not sample:
            raise InputError(f"{path} is empty. Check that it is the right file, and was saved.")
        self.separator = hint[1] if hint else _detect_separator(sample)

    def iter_lines(self) -> Iterator[TextLine]:
        """Yield the lines that are not blank, comments or horizontal rules."""
        line_number = 1
        offset = 0
        for match in re.compile(r"[^\n]+").finditer(self._text, self._start):
            is_blank = match[0].isspace() and not (self.separator == "\t" and "\t" in match[0])
            if not is_blank and not COMMENT_OR_RULE.fullmatch(match[0][:CHARACTERS_SAMPLED]):
                line_number += self._text.count("\n", offset, match.start())
                offset = match.start()
                yield TextLine(line_number, match[0])

    def split_cells(self, line: TextLine) -> list[str]:
        """Return the stripped cells of `line`, without trailing empty ones."""
        text = line.text.rstrip().rstrip(",;|\t ")
        if self.separator in (SPACES, UNSPLIT):
            if self.separator:
                cells = text.split(None, self._max_cells)
            else:
                cells = [text]
            cells = [cell.strip().strip('"') for cell in cells]
        else:
            cells = text.split(self.separator, self._max_cells)
            if '"' in text and len(cells) <= self._max_cells:
                cells = self._split_quoted_cells(line, text)
        if len(cells) > self._max_cells:
            raise self.create_error(line, f"it has more than {self._max_cells} cells. Check the file.")
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def create_error(self, line: TextLine, cause: str) -> InputError:
        """Return an `InputError` for `cause` that names the file and the line."""
        return InputError(f"{self.path}, line {line.number}: {cause}")

    def _split_quoted_cells(self, line: TextLine, text: str) -> list[str]:
        try:
            return next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise self.create_error(line, f"it is not valid CSV ({error}). Check its quotes.") from None


def parse_number(cell: str) -> float | None:
    """Parse `cell`, with a decimal point or a decimal comma. Return None if it is not a number."""
    cell = cell.replace("\u2212", "-")
    if len(cell) <= MAX_NUMBER_LENGTH and NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return None


def is_word(cell: str) -> bool:
    """Return whether `cell` could be a label, and is not a number or a missing value."""
    return parse_number(cell) is None and cell.lower() not in NOT_LABELS


def has_constant_step(cells: Sequence[str]) -> bool:
    """Return whether `cells` are numbers with a constant non-zero step, such as 0, 1, 2."""
    values = [value for cell in cells if (value := parse_number(cell)) is not None]
    steps = [current - previous for previous, current in pairwise(values)]
    return len(values) == len(cells) and all(step and abs(step - steps[0]) < 1e-6 for step in steps)


def compute_block_heights(line_numbers: Sequence[int]) -> list[int]:
    """Return the line count of each block between gaps. A gap after every line separates no blocks."""
    steps = [current - previous for previous, current in pairwise(line_numbers)]
    min_step = min(steps, default=1)
    starts = [0, *(count for count, step in enumerate(steps, 1) if step > min_step), len(line_numbers)]
    return [stop - start for start, stop in pairwise(starts)]


def quote_cell(cell: str) -> str:
    """Return `cell` quoted for a message, truncated to 40 characters."""
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")


def _detect_separator(sample: list[str]) -> str:
    """Return the most common separator in `sample`, ignoring titles, which hold mostly words."""
    values = [line for line in sample if 2 * _count_words(line) <= _count_tokens(line)]
    votes = Counter(
        _detect_line_separator(line) for line in reversed(values or sample) if _count_tokens(line)
    )
    if votes:
        return votes.most_common(1)[0][0]
    return UNSPLIT


def _count_words(line: str) -> int:
    return sum(word.lower() not in BOOLEANS for word in re.findall(r"[^\W\d_]{2,}", line))


def _count_tokens(line: str) -> int:
    return len(re.findall(r"[\w.]+", line))


def _detect_line_separator(line: str) -> str:
    line = re.sub(r'"[^"]*"', "q", line).strip().rstrip(",;|\t ")
    for separator in ";\t|":
        if separator in line:
            return separator
    if "," in line and not SPACED_NUMBERS.fullmatch(line):
        return ","
    if len(line.split()) > 1:
        return SPACES
    return UNSPLIT


# Distinguishing a grid's symbols from its row and column labels.

EMPTY = " "
OTHER = "?"
SPELLINGS = {**BOOLEANS, "x": "x", ".": ".", "": EMPTY}
CORNER_LABEL = re.compile(r"(rows?|r|y|index|idx|id|shots?|cycles?|unnamed: 0|#)([\\/].*)?", re.IGNORECASE)
MAX_LABEL_LENGTH = 200


@lru_cache(maxsize=256)
def parse_symbol(cell: str) -> str:
    """Return the symbol 1, 0, x or "." for any spelling of it in `cell`; otherwise EMPTY or OTHER."""
    if cell.lower() in SPELLINGS:
        return SPELLINGS[cell.lower()]
    value = None if re.match(r"0\d", cell) else parse_number(cell)  # 01 is two adjacent symbols
    if value == 1:
        return "1"
    if value == 0:
        return "0"
    return OTHER


def is_name(cell: str) -> bool:
    """Return whether `cell` is a word and not a symbol."""
    return is_word(cell) and parse_symbol(cell) == OTHER


def is_corner(cell: str, others: list[str]) -> bool:
    """Return whether a header `cell` is above the row labels: by its name, or as a word unlike `others`."""
    if not cell or CORNER_LABEL.fullmatch(cell):
        return True
    return is_generic_word(cell) and bool(others) and not any(map(is_generic_word, others))


def is_generic_word(cell: str) -> bool:
    """Return whether `cell` is a word and not a site label such as A or s0."""
    return len(cell) > 1 and is_name(cell) and not re.search(r"\d", cell)


def are_labels(cells: list[str]) -> bool:
    """Return whether `cells` are row or column labels, and not symbols."""
    if all(parse_symbol(cell) != OTHER for cell in cells):
        return False
    if len(cells) > 1 and has_constant_step(cells):
        return len(cells) > 3 or (parse_number(cells[0]), parse_number(cells[1])) in ((0, 1), (1, 2))
    # X can be a column's letter.
    are_all_words = all(is_word(cell) and parse_symbol(cell) in (OTHER, "x") for cell in cells)
    return are_all_words and len(set(cells)) == len(cells)


def are_float_or_bool_literals(cells: list[str]) -> bool:
    """Return whether all `cells` are written like 1.0 or TRUE, so that adjacent bare 0 and 1 are labels."""
    return bool(cells) and all(len(cell) > 1 and parse_symbol(cell) != OTHER for cell in cells)


def has_trailing_symbols(labels: list[str]) -> bool:
    """Return whether each of `labels` includes the first site of its row, as in "r0 1" or "r0: 1"."""
    parts = [re.fullmatch(r"(.+?)[\s:=,;|]+([^\s:=,;|]+)", label[:MAX_LABEL_LENGTH]) for label in labels]
    return len({part[1] for part in parts if part and parse_symbol(part[2]) != OTHER}) == len(labels) > 1


def find_numbered_columns(header: list[str]) -> range | None:
    """Return the columns named like s0, s1, s2 if they are contiguous and most of `header`, or None."""
    stems = [re.sub(r"\d+", "0", name) for name in header]
    stem, count = Counter(stems).most_common(1)[0] if stems else ("", 0)
    if "0" not in stem or 2 * count <= sum(map(bool, stems)) or count < 2:
        return None
    span = range(stems.index(stem), stems.index(stem) + count)
    others = stems[: span.start] + stems[span.stop :]
    # A0, B0, B1 and B2 are all sites.
    if any("0" in name and not is_corner(name, []) for name in others):
        return None
    return span


def has_increasing_numbers(names: list[str]) -> bool:
    """Return whether the numbers within `names` are in ascending order."""
    numbers = [[int(digits) for digits in re.findall(r"\d{1,18}", name)] for name in names]
    return numbers == sorted(numbers)


# Locating the grid in a table.

logger = logging.getLogger(__name__)
SECOND = "2"
SYMBOL_DESCRIPTIONS = {
    "1": "atom",
    SECOND: "second species",
    "0": "none",
    "x": "must end empty",
    ".": "no trap",
}
PRINTED_ARRAY = re.compile(r"\s*+(array\()?(?=\[\s*+(\[|([012]|True|False)[\s,.\]]))")
MAX_SHOTS = 10**6
# Lines of titles, and columns of labels or padding, that may surround a grid of the largest size.
MARGIN = 64


class SymbolRow(NamedTuple):
    """A line of a table, parsed as symbols."""

    line: TextLine
    symbols: str  # one for each cell


def parse_grid(text: str, path: Path, allowed: str) -> list[str]:
    """Parse one grid into rows of equal length that hold only the `allowed` symbols."""
    grid = _GridParser(text, path, MAX_ARRAY_SIDE, MAX_ARRAY_SIDE, SECOND in allowed)
    rows = grid.parse_symbols(allowed)
    # Blocks that together form a square are usually one array, printed in halves or in groups of five rows.
    if (height := grid.get_block_height()) and len(rows) != len(rows[0]):
        raise grid.create_stack_error(height, len(rows[0]), "Keep one grid in a file")
    grid.warn_of_gaps(len(rows[0]))
    return rows


def parse_shots(text: str, path: Path, allowed: str) -> tuple[list[str], int]:
    """Return rows of `allowed` symbols, and the rows per shot: 1, unless `text` stacks square grids."""
    grid = _GridParser(text, path, MAX_SHOTS, MAX_ARRAY_SIDE**2, SECOND in allowed)
    rows = grid.parse_symbols(allowed)
    height = grid.get_block_height()
    width = len(rows[0])
    if height == width:
        grid.warn("it is read as %d shots of %dx%d, one in each block.", len(rows) // height, height, width)
        return rows, height
    if height and (len(rows) > 2 * height or not (width**0.5).is_integer()):
        raise grid.create_stack_error(height, width, "Write each shot on one line")
    grid.warn_of_gaps(width)
    return rows, 1


def _parse_two_species_symbol(cell: str) -> str:
    if cell.startswith(SECOND) and parse_number(cell) == int(SECOND):
        return SECOND
    return parse_symbol(cell)


def _strip_array_brackets(text: str, max_rows: int) -> str:
    """Convert an array as Python or NumPy prints it to one row per line. Other text is unchanged."""
    if not (start := PRINTED_ARRAY.match(text)):
        return text
    text = text[start.end() :].replace("\n", " ").strip()
    if start[1] and text.endswith(")"):
        text = text[: text.rfind("]")]
    text = re.sub(r"\]\s*+\]\s*+,?\s*+\[\s*+\[", "\n\n", text, count=max_rows + MARGIN)
    return re.sub(r"\] *+,? *+\[", "\n", text, count=max_rows + MARGIN).strip("[] ")


class _GridParser:
    def __init__(
        self, text: str, path: Path, max_rows: int, max_columns: int, allows_second_species: bool
    ) -> None:
        self.to_symbol = _parse_two_species_symbol if allows_second_species else parse_symbol
        self.table = TextTable(_strip_array_brackets(text, max_rows), path, max_rows, max_columns + MARGIN)
        self.max_rows = max_rows
        self.max_columns = max_columns
        self.packed = self.table.separator == UNSPLIT
        lines = []
        for line in self.table.iter_lines():
            lines.append(line)
            if len(lines) > max_rows + MARGIN:
                raise self._create_size_error()
        if self.packed:
            self._check_packing(lines[-2 * MARGIN :])
        self.rows = [SymbolRow(line, "".join(map(self.to_symbol, self._split_line(line)))) for line in lines]
        while self.rows and not self.rows[-1].symbols:
            self.rows.pop()

    def parse_symbols(self, allowed: str) -> list[str]:
        *others, last = (
            f"{name} ({meaning})" for name, meaning in SYMBOL_DESCRIPTIONS.items() if name in allowed
        )
        hint = f"Write {', '.join(others)} or {last} for every site."
        header = self._drop_heading()
        if not self.rows:
            raise InputError(f"{self.table.path} holds no grid, only text. {hint}")
        left = min(len(row.symbols) - len(row.symbols.lstrip()) for row in self.rows if row.symbols)
        has_labels = self._has_row_labels(header, left)
        width = Counter(len(row.symbols) for row in self.rows if row.symbols).most_common(1)[0][0]
        width = max(width, len(header))  # a labelled column with no values is not padding
        left, width = self._select_site_columns(header, left + has_labels, width)
        if len(self.rows) > self.max_rows or width - left > self.max_columns:
            raise self._create_size_error()
        if has_labels and width == left + 1 and (rows := self._parse_labelled_packed_rows(left, allowed)):
            return rows
        for row in self.rows:
            self._check_row(row, left, width, allowed, hint)
        if width <= left:
            raise InputError(f"{self.table.path} holds no grid, only labels. {hint}")
        rows = [row.symbols[left:] for row in self.rows]
        # Words such as "Rubidium, March" may be a title, which resolves no ambiguity.
        if not self.packed and (len(header) < len(rows[0]) or all(map(is_generic_word, header))):
            self._warn_of_ambiguities(rows, has_labels)
        return rows

    def get_block_height(self) -> int:
        """Return the rows per block if blank lines or comments divide the rows evenly, or else 0."""
        heights = compute_block_heights([row.line.number for row in self.rows])
        if len(heights) > 1 and len(set(heights)) == 1:
            return heights[0]
        return 0

    def create_stack_error(self, height: int, width: int, hint: str) -> InputError:
        count = len(self.rows)
        return self.table.create_error(
            self.rows[height].line,
            f"a new block starts here, so the file could hold {count // height} grids of {height}x{width}, "
            f"or one table of {count} rows. {hint}, with no blank line or comment between its rows.",
        )

    def warn_of_gaps(self, width: int) -> None:
        if (height := compute_block_heights([row.line.number for row in self.rows])[0]) < len(self.rows):
            self.warn(
                "the gap above line %d is ignored, so this is one table of %dx%d. If it parts two grids, "
                "give each a file.",
                *(self.rows[height].line.number, len(self.rows), width),
            )

    def warn(self, message: str, *values: object) -> None:
        logger.warning("%s: %s", self.table.path, message % values)

    def _warn_of_ambiguities(self, rows: list[str], has_labels: bool) -> None:
        width = len(rows[0])
        if all(row.line.text.rstrip(" ").endswith((",", ";", "\t")) for row in self.rows):
            self.warn("the empty cells that end each line are ignored, so the grid has %d columns.", width)
        message = "its first %s counts 0, 1, and is read as sites. If these are labels, delete them."
        column = "".join(row[0] for row in rows)
        if (len(rows) > 1 and rows[0] == "01") or rows[0] == column == "001":  # the latter has a corner
            self.warn(message, "row")
        elif width > 1 and not has_labels and column == "01":
            self.warn(message, "column")
        elif {rows[0], column} & {"012", "12"}:
            self.warn("its first row or column counts up to 2, and is read as sites. Delete any labels.")
        elif self.table.separator == "," and width % 2 == 0 and all(set(r[1::2]) == {"0"} for r in rows):
            self.warn(
                "every second column is 0, so the grid has %d columns. If 1,0 is one number, write it as 1.",
                width,
            )

    def _split_line(self, line: TextLine) -> list[str]:
        cells = self.table.split_cells(line)
        if self.packed and cells:
            if len(cells[0]) > self.max_columns + MARGIN:
                raise self._create_size_error()
            return list(cells[0])
        return cells

    def _check_packing(self, lines: list[TextLine]) -> None:
        """With no separator, each character is a site, unless the file is one column of longer values."""
        cells = [
            cell for line in lines for cell in self.table.split_cells(line) if parse_symbol(cell) != OTHER
        ]
        if cells and all(cell.isalpha() and len(cell) > 1 for cell in cells):
            self.packed = False
        elif cells and all(re.fullmatch(r"[01]\.0+(e\+00)?", cell) for cell in cells):
            if "e" in cells[0]:
                self.packed = False
            elif len(cells) >= sum(parse_number(line.text.strip()) is not None for line in lines):
                raise self.table.create_error(
                    lines[-1],
                    f"{quote_cell(cells[-1])} could be one number, or a row of marks with . for no trap. "
                    "Write numbers as 1 and 0, or put spaces between marks.",
                )

    def _parse_labelled_packed_rows(self, column: int, allowed: str) -> list[str]:
        """Return the rows if all lines have the form "r0 1011", or else []."""
        rows = ["".join(self._split_line(row.line)[column:]).lower() for row in self.rows]
        have_equal_lengths = (
            len({(len(text), len(row.symbols)) for text, row in zip(rows, self.rows, strict=True)}) == 1
        )
        if not have_equal_lengths or not 1 < len(rows[0]) <= self.max_columns:
            return []
        if set("".join(rows)) <= set(allowed) - {"."}:
            return rows
        return []

    def _drop_heading(self) -> list[str]:
        """Remove leading titles and column labels, and return the cells of the label line."""
        widths = Counter(len(row.symbols.strip()) for row in reversed(self.rows) if row.symbols)
        width = widths.most_common(1)[0][0] if widths else 0
        header: list[str] = []
        for index, row in enumerate(self.rows[:MARGIN]):
            cells = self._split_line(row.line)
            below = self.rows[index + 1 : index + 4]
            if not self.packed and below and self._is_header(cells, width, below):
                header = cells
            elif cells and not self._is_title(row, cells, width):
                del self.rows[:index]
                return header
        del self.rows[:MARGIN]
        return header

    def _is_header(self, cells: list[str], width: int, below: list[SymbolRow]) -> bool:
        filled = [cell for cell in cells if cell]
        if len(filled) < max(width - 1, 1):
            return False
        if self.table.separator == SPACES and len(filled) > width and any(map(is_generic_word, filled[1:])):
            return False  # a title's words
        if self._are_labels(cells) or (is_name(filled[0]) and len(filled) > 2 and are_labels(filled[1:])):
            return True
        if (span := find_numbered_columns(cells)) and self._are_labels(cells[span.start : span.stop]):
            return all(not cell or is_name(cell) for cell in cells[: span.start] + cells[span.stop :])
        # One or two columns that are labelled 0 and 1 can be recognised only from their context.
        has_corner = len(cells) > 1 and (not cells[0] or is_name(cells[0]))
        names = cells[has_corner:]
        if names not in (["0"], ["1"], ["0", "1"]):
            return False
        cells_below = [self._split_line(row.line) for row in below]
        if any(len(row) < len(names) for row in cells_below):
            return False
        if are_float_or_bool_literals([cell for row in cells_below for cell in row[-len(names) :]]):
            return True
        first = "".join(row.symbols[0] for row in below)
        is_counting = first in (f"01{OTHER}", f"1{OTHER}", f"1{OTHER * 2}")
        if not has_corner:
            return {len(row) for row in cells_below} == {len(names) + 1} and (
                is_counting or set(first) == {OTHER}
            )
        if set(first) == {OTHER}:  # above similar names, the first cell is a row label
            return is_corner(cells[0], [row[0] for row in cells_below])
        return is_counting or (is_corner(cells[0], names) and first in ("0", "1", "01"))

    def _are_labels(self, cells: list[str]) -> bool:
        """Return whether `cells` are labels. If 2 is a symbol, labels that count to 2 need a corner cell."""
        are_all_symbols = not {OTHER, EMPTY} & set(map(self.to_symbol, cells))
        return not are_all_symbols and are_labels([cell for cell in cells if cell])

    def _is_title(self, row: SymbolRow, cells: list[str], width: int) -> bool:
        symbols = row.symbols.replace(EMPTY, "")
        value_count = len(symbols) - symbols.count(OTHER)
        if self.packed:
            text = "".join(cells)
            is_symbol_row = len(set(text.lower()) - set("01.x")) <= 1 and abs(len(text) - width) <= 1
            is_symbol_row |= " " not in text and value_count >= width - 1
            return not is_symbol_row and (2 * value_count < len(symbols) or symbols.count(OTHER) > 3)
        filled = [cell for cell in cells if cell]
        words = set(filter(is_name, filled))
        if len(filled) == width == 2 and re.fullmatch("[012x]+", filled[1], re.IGNORECASE):
            return False  # a label, and its row
        if filled[0] not in words:
            return not value_count and 2 * len(words) >= len(filled)
        if not value_count:
            return len(filled) < width or len(words) > 1
        return len(words) > value_count or (len(words) == value_count and len(filled) < width - 1)

    def _has_row_labels(self, header: list[str], left: int) -> bool:
        rows = [row for row in self.rows if len(row.symbols) > left]
        if self.packed or (not header and len(rows) > 2 and all(row.symbols[left] != OTHER for row in rows)):
            return False
        names = [self._split_line(row.line)[left] for row in rows]
        if are_labels(names) and (header or (len(names) > 1 and self._are_labels(names))):
            if has_trailing_symbols(names):
                raise self.table.create_error(
                    rows[0].line,
                    f"{quote_cell(names[0])} could be a label, or a label and the row's first site. Use one "
                    "separator throughout, after the label too.",
                )
            if names[-1].lower() in SUMMARIES:
                cause = f"{quote_cell(names[-1])} sums up the table, and is no row of it. Delete the line."
                raise self.table.create_error(rows[-1].line, cause)
            return True
        if names not in (["0"], ["1"], ["0", "1"]):
            return False
        # These labels resemble symbols: only the corner cell or the adjacent cells' spelling identifies them.
        if len(header) == len(rows[0].symbols) - 1 and not all(map(is_generic_word, header)):
            return True
        if len(header) > left and is_corner(header[left], header[left + 1 :]):
            return True
        return are_float_or_bool_literals(
            [cell for row in rows for cell in self._split_line(row.line)[left + 1 :]]
        )

    def _select_site_columns(self, header: list[str], left: int, width: int) -> tuple[int, int]:
        """Return the column range of the sites. In "time, s0, s1, s2, success", only s0 to s2 are sites."""
        if (span := find_numbered_columns(header)) is None:
            return left, width
        unnamed = width - len(header)  # R leaves the column of labels without a name
        if unnamed > left:
            return left, width
        names = header[span.start : span.stop]
        if not has_increasing_numbers(names):
            message = "its columns are read as they stand, from %s to %s. If their names count, sort them."
            self.warn(message, quote_cell(names[0]), quote_cell(names[-1]))
        if skipped := list(filter(None, header[left - unnamed : span.start] + header[span.stop :])):
            message = "only the columns %s to %s are read as sites, and %s is not. If it is one, number it."
            self.warn(message, quote_cell(names[0]), quote_cell(names[-1]), quote_cell(skipped[0]))
        stop = unnamed + span.stop
        for index, row in enumerate(self.rows if stop < width else ()):
            # In a row that lacks a cell, a non-site value has shifted into a site's column.
            may_be_truncated = (
                self.table.separator == SPACES or row.line.text.count(self.table.separator) < width - 1
            )
            if len(row.symbols) > width or (may_be_truncated and len(row.symbols) < width):
                raise self.table.create_error(
                    row.line, f"it has {len(row.symbols)} cells, not {width}. Give each column one cell."
                )
            self.rows[index] = SymbolRow(row.line, row.symbols[:stop])
        return max(left, unnamed + span.start), stop

    def _check_row(self, row: SymbolRow, left: int, width: int, allowed: str, hint: str) -> None:
        if not row.symbols:
            raise self.table.create_error(
                row.line, f"all its cells are empty. Delete the line, or fill it. {hint}"
            )
        if invalid_match := re.compile(f"[^{allowed}]").search(row.symbols, left):
            cells = self._split_line(row.line)
            index = invalid_match.start()
            if row is not self.rows[0] and (self._is_title(row, cells, width) or are_labels(cells[left:])):
                raise self.table.create_error(
                    row.line,
                    f"{quote_cell(row.line.text.strip())} is a title or labels, below the first row. Keep "
                    f"one grid in a file, and start a note with '# '. {hint}",
                )
            unit_name = "character" if self.packed else "cell"
            if cells[index]:
                problem = f"is {quote_cell(cells[index])}"
            else:
                problem = "is empty, and an empty cell is not a 0"
            raise self.table.create_error(row.line, f"{unit_name} {index + 1} {problem}. {hint}")
        if len(row.symbols) != width:
            if row is self.rows[0] and row.symbols in ("0", "01"):
                hint += " If this line labels the columns, begin it with a corner cell, such as 'row'."
            raise self.table.create_error(
                row.line,
                f"this row has {len(row.symbols) - left} sites, but the grid has {width - left} columns. "
                f"{hint}",
            )

    def _create_size_error(self) -> InputError:
        return InputError(
            f"{self.table.path} is past the limit of {self.max_rows} rows by {self.max_columns} columns. "
            "Check that it is the right file."
        )
