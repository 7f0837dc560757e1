"""The array before and after its moves, as text."""

import shutil
import sys
from collections.abc import Sequence

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.drawing.site_states import (
    NO_TRAP,
    compute_site_states,
    describe_state,
    format_filled_count,
    get_species_labels,
)
from artiq_pca.lab.geometry import Geometry

# By state: each category has a round symbol for the first species, and a square one for the second.
UNICODE = "  ··•▪●■\u00d7+○□!!"
ASCII = "  ..+*#@XYou!!"
GAP = "    "
MAX_ROWS = 60
# An array of this many lines or fewer, such as a chain, is never shrunk to fit.
MAX_UNSCALED_LINES = 3


def format_rearrangement(
    before: Mask | Ints,
    after: Mask | Ints,
    target: Mask | Ints,
    traps: Mask,
    clear: Mask | None = None,
    *,
    geometry: Geometry | None = None,
    species_names: Sequence[str] = (),
    width: int | None = None,
    encoding: str | None = None,
) -> str:
    """Format two panels and a legend. `width` (characters) and `encoding` default to standard output's.

    `before`, `after` and `target` are bool, or hold each site's species. Traps that are defined by position
    need their `geometry`. The panels are side by side, but those of a long chain are stacked.
    """
    names = get_species_labels(target, before, species_names)
    titles = [
        f"{title}: {format_filled_count(atoms, target, '/')}"
        for title, atoms in (("Before", before), ("After", after))
    ]
    must_be_empty = ~traps if clear is None else clear
    panels = [
        _to_grid(compute_site_states(atoms, target, traps, must_be_empty), geometry)
        for atoms in (before, after)
    ]
    width = width or shutil.get_terminal_size((132, 24)).columns
    symbols = _select_symbols(encoding or getattr(sys.stdout, "encoding", None) or "ascii")
    panel_width = max((width - len(GAP)) // 2, 8)
    rows, columns = panels[0].shape
    block_size = max(-(-columns // panel_width), -(-rows // MAX_ROWS))
    note = ""
    if block_size > 1 and min(rows, columns) <= MAX_UNSCALED_LINES:
        if rows > columns:
            panels = [panel.T for panel in panels]
            note = "Each column of the array is drawn as a line."
        lines = _format_stacked(titles, panels, symbols, width)
    else:
        panels = [_downsample_states(panel, block_size) for panel in panels]
        lines = _format_side_by_side(titles, panels, symbols, panel_width)
        if block_size > 1:
            note = f"Each character is {block_size}x{block_size} sites, and shows any defect among them."
    visible_states = [state for state in np.unique(panels)[::-1] if state != NO_TRAP]
    entries = dict.fromkeys(f"{symbols[state]} {describe_state(state, names)}" for state in visible_states)
    return "\n".join([*lines, *_wrap_entries(list(entries), width), *filter(None, [note])])


def _format_side_by_side(titles: list[str], panels: list[Ints], symbols: str, panel_width: int) -> list[str]:
    spacer = " " if 2 * panels[0].shape[1] - 1 <= panel_width else ""  # characters are twice as tall as wide
    left, right = (
        [title] + [spacer.join(symbols[state] for state in row) for row in panel]
        for title, panel in zip(titles, panels, strict=True)
    )
    column_width = max(map(len, left))
    return [
        f"{left_line:{column_width}}{GAP}{right_line}".rstrip()
        for left_line, right_line in zip(left, right, strict=True)
    ]


def _format_stacked(titles: list[str], panels: list[Ints], symbols: str, width: int) -> list[str]:
    """Format each panel in as few equal segments as fit `width`, each prefixed by its first site index."""
    length = panels[0].shape[1]
    lines = []
    segments = np.array_split(np.arange(length), -(-length // max(width - len(GAP) - 1, 8)))
    for title, panel in zip(titles, panels, strict=True):
        lines.append(title)
        for sites in segments:
            for row_index, row in enumerate(panel[:, sites]):
                lines.append(
                    f"{'' if row_index else sites[0]:>{len(GAP)}} {''.join(symbols[state] for state in row)}"
                )
    return lines


def _wrap_entries(entries: list[str], width: int) -> list[str]:
    lines = entries[:1]
    for entry in entries[1:]:
        joined = f"{lines[-1]}  {entry}"
        lines[-1:] = [joined] if len(joined) <= width else [lines[-1], entry]
    return lines


def _to_grid(values: Ints, geometry: Geometry | None) -> Ints:
    """Return the per-site `values` as a grid. Traps that are defined by position go to the nearest cell."""
    if values.ndim == 2 or geometry is None:
        return np.atleast_2d(values)
    if geometry.grid:
        return geometry.grid.scatter_to_grid(values)
    # No two traps fit in a square of this side.
    cells = np.floor((geometry.points_um - geometry.points_um.min(axis=0)) / (0.7 * geometry.pitch_um))
    rows = np.zeros(cells.max(axis=0).astype(int) + 1, values.dtype)
    rows[tuple(cells.T.astype(int))] = values
    return rows


def _downsample_states(states: Ints, block_size: int) -> Ints:
    padded = np.pad(states, [(0, -side % block_size) for side in states.shape])
    return padded.reshape(padded.shape[0] // block_size, block_size, -1, block_size).max(axis=(1, 3))


def _select_symbols(encoding: str) -> str:
    try:
        UNICODE.encode(encoding)
    except (UnicodeError, LookupError):
        return ASCII
    return UNICODE
