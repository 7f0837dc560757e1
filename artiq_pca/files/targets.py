"""Read a target from a file of any supported format."""

import io
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.files.npy import is_npy
from artiq_pca.files.occupancies import read_npy_grid
from artiq_pca.files.text import decode_text, parse_json, read_bytes
from artiq_pca.files.text_grids import parse_grid, parse_number, quote_cell
from artiq_pca.limits import MAX_ARRAY_SIDE

# A target drawn as a PNG, one pixel for each site.

LUMINANCE = (0.299, 0.587, 0.114)


def is_png(content: bytes) -> bool:
    """Return whether `content` starts with the PNG signature."""
    return content.startswith(b"\x89PNG\r\n\x1a\n")


def decode_png_mask(content: bytes, path: Path) -> Mask:
    """Return a mask of the brighter of two colours, or of the only colour on a transparent background."""
    from PIL import Image

    # Read the size from the header, since Pillow raises or warns on its own for a huge declared size.
    width, height = (int.from_bytes(content[start : start + 4]) for start in (16, 20))
    if max(width, height) > MAX_ARRAY_SIDE:
        raise InputError(
            f"{path} is {height}x{width} pixels, past the limit of {MAX_ARRAY_SIDE} rows and columns. "
            "Draw one pixel for each site."
        )
    try:
        with Image.open(io.BytesIO(content), formats=["PNG"]) as image:
            if image.size != (width, height):
                raise ValueError("a second header")
            if image.mode.startswith("I"):  # 16-bit grey, which conversion would clip
                brightness = np.asarray(image, float)
                opacity = np.ones_like(image, np.uint8)
            else:
                pixels = np.asarray(image.convert("RGBA"))
                brightness = (pixels[..., :3] @ LUMINANCE).round(3)
                opacity = pixels[..., 3]
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise InputError(f"{path} is a damaged PNG. Save it again.") from None
    is_visible = opacity > 0
    levels, counts = np.unique(brightness[is_visible], return_counts=True)
    if len(levels) > 2 or len(np.unique(opacity[is_visible])) > 1:
        if len(levels) > 2:
            is_outlier = brightness == levels[counts.argmin()]
        else:
            is_outlier = opacity == opacity[is_visible].min()
        raise InputError(
            f"{path} has more than two shades, such as at pixel "
            f"{np.argwhere(is_visible & is_outlier)[0].tolist()}. Draw "
            "white on black, one pixel for each site, with no smoothing."
        )
    if len(levels) < 2:
        if is_visible.all():
            return is_visible & (brightness > 0)
        return is_visible
    atoms = is_visible & (brightness == levels[1])
    if atoms[[0, -1]].all() and atoms[:, [0, -1]].all():
        raise InputError(
            f"{path} has a bright border, so its atoms could be the bright pixels or the dark ones. Draw "
            "white on black with a black margin, or draw on a transparent background."
        )
    return atoms


# Targets given as coordinates: Pulser registers and Braket AHS arrangements.

# A site may be offset from its trap by this fraction of the smallest gap between two traps.
TOLERANCE = 0.02
MIN_PITCH_UM = 0.1
MAX_PITCH_UM = 1000.0
AXES = (("y", "row"), ("x", "column"))


@dataclass(frozen=True)
class Register:
    """The sites of the file at `path`, by name. One that is not `filled` must end empty."""

    path: Path
    names: list[str]
    sites_um: Floats  # [y, x], as [row, column]
    filled: Mask

    def describe_site(self, site: int) -> str:
        """Return the name and position of `site`, for an error message."""
        y, x = self.sites_um[site]
        return f"site {self.names[site]} at x = {x:g}, y = {y:g} um"

    def find_pitches_um(self) -> tuple[float, float] | None:
        """Return the row and column pitch of the coarsest uniform grid that contains every site, or None."""
        steps = [_find_uniform_step(self.sites_um[:, axis]) for axis in (0, 1)]
        if steps[0] is None or steps[1] is None or not any(steps):
            return None
        return steps[0] or steps[1], steps[1] or steps[0]


def parse_register(document: Any, path: Path) -> Register:
    """Parse a Pulser or Braket `document`. The format is detected from its keys."""
    inner = document
    for key in ("setup", "ahs_register"):
        inner = inner.get(key, inner) if isinstance(inner, dict) else inner
    if isinstance(inner, dict) and isinstance(inner.get("register"), list):
        return _parse_pulser_register(inner["register"], path)
    if isinstance(inner, dict) and isinstance(inner.get("sites"), list):
        return _parse_braket_arrangement(inner["sites"], inner.get("filling"), path)
    if isinstance(inner, dict) and "coordinates" in inner:
        raise InputError(
            f"{path} is a Pulser layout, which lists traps but no atoms. Export a register that is defined "
            "on it."
        )
    raise InputError(
        f'{path} is neither a Pulser register (with "register") nor a Braket AHS arrangement (with "sites" '
        'and "filling"). Export one of those, or give a grid.'
    )


def snap_to_grid(
    register: Register, positions_um: tuple[Floats, Floats], corner: tuple[int, int] | None
) -> tuple[Ints, Ints]:
    """Return the row and column index of each site. The pattern is translated, and never scaled."""
    gaps = np.concatenate([np.diff(positions) for positions in positions_um])
    tolerance: float = TOLERANCE * float(gaps.min() if gaps.size else 1.0)
    indices = []
    for axis, traps in enumerate(positions_um):
        coordinates_um = register.sites_um[:, axis]
        if corner is not None and not 0 <= corner[axis] < len(traps):
            raise InputError(f"target.corner = {list(corner)} is outside the array. Count from 0.")
        if corner is None:
            shift = _find_best_shift(coordinates_um, traps, tolerance)
        else:
            shift = traps[corner[axis]] - coordinates_um.min()
        index, offsets_um = _find_nearest_lines(coordinates_um + shift, traps)
        if offsets_um.max() > tolerance:
            raise _create_mismatch_error(register, axis, traps, offsets_um, tolerance)
        indices.append(index)
    _reject_duplicate_traps(register, indices[0] * len(positions_um[1]) + indices[1])
    return indices[0], indices[1]


def match_to_traps(register: Register, traps_um: Floats, tolerance_um: float) -> Ints:
    """Return the index of each site's trap among the points [y, x]. The pattern may be translated.

    It is not translated if it already fits, and is otherwise placed as near to the traps' centre as possible.
    """
    from scipy.spatial import KDTree  # slow to import, and no grid needs it

    sites = register.sites_um
    tree = KDTree(traps_um)
    shifts = traps_um - sites[0]
    off_centre = np.hypot(*(shifts + sites.mean(axis=0) - traps_um.mean(axis=0)).T)
    shifts = np.vstack([np.zeros(2), shifts[np.argsort(off_centre, kind="stable")]])
    # Invariant: each remaining shift puts all the sites so far on traps.
    for site, position_um in enumerate(sites):
        offsets_um = tree.query(position_um + shifts)[0]
        if offsets_um.min() > tolerance_um:
            raise InputError(
                f"{register.path}: {register.describe_site(site)} fits no trap: wherever the sites before it "
                f"lie on traps, it is at least {offsets_um.min():.3g} um from one, and {tolerance_um:.3g} um "
                "is allowed. Move the site, or describe the traps' positions in lab.toml."
            )
        shifts = shifts[offsets_um <= tolerance_um]
    traps = tree.query(sites + shifts[0])[1]
    _reject_duplicate_traps(register, traps)
    return traps


def _reject_duplicate_traps(register: Register, traps: Ints) -> None:
    order = np.argsort(traps, kind="stable")
    for duplicate in np.flatnonzero(np.diff(traps[order]) == 0)[:1]:
        raise InputError(
            f"{register.path}: {register.describe_site(order[duplicate])} and "
            f"{register.describe_site(order[duplicate + 1])} "
            "fall on the same trap. Remove one, or check the unit: Pulser uses micrometres and Braket metres."
        )


def _parse_pulser_register(atoms: list[Any], path: Path) -> Register:
    for atom in atoms:
        if not isinstance(atom, dict) or not {"x", "y"} <= atom.keys():
            raise InputError(
                f"{path}: the atom {quote_cell(str(atom))} has no x and y. Export a register with fixed "
                "positions."
            )
    names = [quote_cell(str(atom.get("name", index))) for index, atom in enumerate(atoms)]
    sites = _parse_coordinates([[atom["y"], atom["x"], atom.get("z", 0)] for atom in atoms], names, path)
    for site in np.flatnonzero(np.abs(sites[:, 2] - sites[0, 2]) > 1e-3)[:1]:
        raise InputError(
            f"{path}: site {names[site]} is at z = {sites[site, 2]:g} um, and site {names[0]} at "
            f"{sites[0, 2]:g}. The traps lie in one plane: export a flat register."
        )
    return Register(path, names, sites[:, :2], np.ones(len(names), bool))


def _parse_braket_arrangement(sites: list[Any], filling: Any, path: Path) -> Register:
    if not isinstance(filling, list) or len(filling) != len(sites):
        raise InputError(f'{path} has {len(sites)} "sites", so it needs a "filling" of as many 1s and 0s.')
    for index, (site, filled) in enumerate(zip(sites, filling, strict=True)):
        if not isinstance(site, list) or len(site) != 2 or filled not in (0, 1, "0", "1"):
            raise InputError(
                f"{path}: site {index} is {quote_cell(str(site))} with filling {quote_cell(str(filled))}. "
                "Give [x, y] in metres, and 1 or 0."
            )
    names = [str(index) for index in range(len(sites))]
    metres = _parse_coordinates([site[::-1] for site in sites], names, path)
    if (span := np.ptp(metres, axis=0).max()) > 1e-6 * MAX_PITCH_UM * MAX_ARRAY_SIDE:
        raise InputError(
            f"{path}: its sites span {span:g} m. Braket's coordinates are in metres: convert them."
        )
    return Register(path, names, 1e6 * metres, np.array([int(filled) for filled in filling], bool))


def _parse_coordinates(sites: list[list[Any]], names: list[str], path: Path) -> Floats:
    if not 1 <= len(sites) <= MAX_ARRAY_SIDE**2:
        raise InputError(f"{path} lists {len(sites)} sites. A target needs 1 to {MAX_ARRAY_SIDE**2}.")
    values = np.array([[parse_number(str(value).strip()) for value in site] for site in sites], float)
    for site, axis in np.argwhere(~(np.abs(values) < 1e9))[:1]:
        raise InputError(
            f"{path}: site {names[site]} has the coordinate {quote_cell(str(sites[site][axis]))}. Give a "
            "plain number."
        )
    return values


def _find_uniform_step(coordinates_um: Floats) -> float | None:
    """Return the step that divides every gap: 0 if all sites are on one line, None if there is none."""
    offsets = np.unique(coordinates_um) - coordinates_um.min()
    gaps = np.diff(offsets)
    gaps = gaps[gaps > MIN_PITCH_UM]
    if not gaps.size:
        return 0.0
    for divisor in range(1, 5):
        step = offsets[-1] / round(offsets[-1] / gaps.min() * divisor)
        fits = np.abs(offsets / step - np.round(offsets / step)).max() < TOLERANCE / 4
        if fits and MIN_PITCH_UM <= step <= MAX_PITCH_UM:
            return round(float(step), 6)
    return None


def _find_nearest_lines(coordinates_um: Floats, traps: Floats) -> tuple[Ints, Floats]:
    index = np.searchsorted((traps[1:] + traps[:-1]) / 2, coordinates_um)
    return index, np.abs(coordinates_um - traps[index])


def _find_best_shift(coordinates_um: Floats, traps: Floats, tolerance: float) -> float:
    """Return the shift that puts the most sites on traps, preferring the centre of the array."""
    lines, counts = np.unique(coordinates_um, return_counts=True)
    stride = 1 + len(lines) // (4 * MAX_ARRAY_SIDE)
    lines = lines[::stride]
    counts = counts[::stride]

    def compute_shift_cost(shift: float) -> tuple[int, int, int]:
        index, offsets_um = _find_nearest_lines(lines + shift, traps)
        asymmetry = int(abs(index[0] + index[-1] + 1 - len(traps)))
        return int(counts[offsets_um > tolerance].sum()), asymmetry, int(index[0])

    # Use several anchors, so that one outlier cannot misalign all other sites.
    anchors = lines[[int(counts.argmax()), len(lines) // 2, 0, -1]]
    return float(min((traps[:, None] - anchors).ravel(), key=compute_shift_cost))


def _create_mismatch_error(
    register: Register, axis: int, traps: Floats, offsets_um: Floats, tolerance: float
) -> InputError:
    letter, line = AXES[axis]
    span = np.ptp(register.sites_um[:, axis])
    array_span = np.ptp(traps)
    step = _find_uniform_step(register.sites_um[:, axis])
    hint = "Move the site, or describe the traps' positions in lab.toml."
    if step and len(traps) > 1 and abs(step / (gap := np.diff(traps).min()) - round(step / gap)) > 1e-4:
        hint = (
            f"The pattern's step in {letter} is {step:g} um and the traps' is {gap:g} um. Change the "
            f"pattern, or set traps.{line}_pitch_um in lab.toml."
        )
    elif span > array_span + tolerance:
        hint = (
            f"The pattern spans {span:g} um in {letter} and the array {array_span:g} um. Use a larger array."
        )
    return InputError(
        f"{register.path}: {register.describe_site(int(offsets_um.argmax()))} fits no trap: it is "
        f"{offsets_um.max():.3g} um from the nearest {line}, and {tolerance:.3g} um is allowed "
        f"({(offsets_um > tolerance).sum()} of {len(offsets_um)} sites miss). {hint}"
    )


# Any target file as rows of symbols: 1 or 2 must hold that species, x must be empty, 0 is unconstrained.

Corner = tuple[int, int] | None


def read_target(
    path: str | PathLike[str], row_positions_um: Floats, column_positions_um: Floats, corner: Corner = None
) -> tuple[tuple[str, ...], Corner]:
    """Return the pattern's rows of symbols, and the site of its first row and column (None if centred).

    A grid is in units of sites. Coordinates are matched to the traps' positions: y to rows, and x to columns.
    """
    pattern = _read_pattern(Path(path))
    if not isinstance(pattern, Register):
        return tuple(pattern), corner
    rows, columns = snap_to_grid(pattern, (row_positions_um, column_positions_um), corner)
    top = int(rows.min())
    left = int(columns.min())
    symbols = np.full((rows.max() - top + 1, columns.max() - left + 1), "0")
    symbols[rows - top, columns - left] = np.where(pattern.filled, "1", "x")
    centred = (
        (len(row_positions_um) - symbols.shape[0]) // 2,
        (len(column_positions_um) - symbols.shape[1]) // 2,
    )
    return tuple(map("".join, symbols)), corner if (top, left) == centred else (top, left)


def read_register(path: str | PathLike[str]) -> Register | None:
    """Return the coordinates in a target file, or None if it holds a grid."""
    path = Path(path)
    content = _read_target_bytes(path)
    if is_npy(content) or is_png(content):
        return None
    return _try_parse_register(decode_text(content, path), path)


def has_second_species(path: str | PathLike[str]) -> bool:
    """Return whether the target file at `path` marks any site with 2."""
    pattern = _read_pattern(Path(path))
    return not isinstance(pattern, Register) and any("2" in row for row in pattern)


def _read_pattern(path: Path) -> list[str] | Register:
    content = _read_target_bytes(path)
    if is_npy(content) or is_png(content):
        if is_npy(content):
            grid = read_npy_grid(path, 2)
        else:
            grid = decode_png_mask(content, path)
        return list(map("".join, np.where(grid == 2, "2", np.where(grid, "1", "0"))))
    text = decode_text(content, path)
    return _try_parse_register(text, path) or [
        row.replace(".", "0") for row in _parse_symbol_rows(text, path)
    ]


def _parse_symbol_rows(text: str, path: Path) -> list[str]:
    """Parse a grid. A 2 is usually a label, so it is the second species only if parsing otherwise fails."""
    try:
        return parse_grid(text, path, "10x.")
    except InputError:
        if "2" not in text:
            raise
    return parse_grid(text, path, "120x.")


def _try_parse_register(text: str, path: Path) -> Register | None:
    start = text.lstrip()[:1]
    is_register = start == "{" or (path.suffix.lower() == ".json" and start != "[")
    if is_register:
        return parse_register(parse_json(text, path), path)
    return None


def _read_target_bytes(path: Path) -> bytes:
    try:
        return read_bytes(path)
    except InputError:
        if path.suffix[1:2].isalpha() or len(path.name) > 100 or path.is_file():
            raise
    raise InputError(
        f"The target {path.name!r} is neither a size nor a file in {path.parent.absolute()}. Give "
        "ROWSxCOLUMNS such as 20x20, a named pattern such as checkerboard:20x20, or the name of a file."
    )
