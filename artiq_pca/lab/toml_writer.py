"""Write ``lab.toml``, and amend its keys in place."""

import copy
import inspect
import json
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any, Literal, get_args, get_origin

import tomlkit
from pydantic import BaseModel
from tomlkit.exceptions import TOMLKitError

from artiq_pca.errors import InputError
from artiq_pca.files.text import LINE_ENDING, TRAILING_PADDING, decode_bytes, normalize_text
from artiq_pca.lab.aod import AodAxis
from artiq_pca.lab.building import EXCLUSIVE_KEYS
from artiq_pca.lab.loading import parse_toml
from artiq_pca.lab.rf_limits import LIMIT_KEYS
from artiq_pca.lab.schema import Lab

# A comment line with this ending marks a proposal as simulated.
SIMULATED_SUFFIX = ", in the virtual lab."
_HEADER = re.compile(r"\[[\w. -]+\]\s*(#.*)?")


def flatten_tables(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key of the nested `tables`, such as "timing.t1_us", with its value."""
    for name, value in tables.items():
        if isinstance(value, Mapping):
            yield from flatten_tables(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def is_simulated(text: str) -> bool:
    """Return whether the TOML `text` of a proposal is marked as a result of the virtual lab."""
    lines = (line.strip() for line in text.split("\n"))
    return any(line.startswith("#") and line.endswith(SIMULATED_SUFFIX) for line in lines)


def merge_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `tables` with `changes`, by dotted key, and without the keys that they supersede."""
    merged = copy.deepcopy(dict(tables))
    _apply_changes(merged, tables, changes, lambda parent, is_intermediate: {})
    return merged


def amend_toml(text: str, changes: Mapping[str, Any]) -> str:
    """Return the TOML `text` after `merge_changes`, with its comments and its order."""
    tables = parse_toml(text)
    expected = merge_changes(tables, changes)
    # Among dotted keys, a new header would capture the keys below it. There, new tables must be inline.
    for create_table in (_create_table, lambda parent, is_intermediate: tomlkit.inline_table()):
        with suppress(TOMLKitError, ValueError):
            document = tomlkit.parse(text)
            _apply_changes(document, tables, changes, create_table)
            amended = _insert_blank_lines(tomlkit.dumps(document), text)
            if parse_toml(amended) == expected:
                return amended
    raise InputError(
        f"{', '.join(changes)} cannot be set without changing other keys. Edit the file by hand."
    )


def amend_bytes(content: bytes, changes: Mapping[str, Any]) -> bytes:
    """Apply `amend_toml` to a file's `content`, preserving its encoding and each line's ending."""
    encoding = decode_bytes(content)[1]
    try:
        original = content.decode(encoding)
        return _restore_format(amend_toml(normalize_text(original), changes), original).encode(encoding)
    except UnicodeError:
        raise InputError(
            f"the change cannot be written in the encoding {encoding}. Save the file as UTF-8."
        ) from None


def _restore_format(amended: str, original: str) -> str:
    """Return `amended` with the byte-order mark, line endings and padding of `original`."""
    body = original.rstrip(TRAILING_PADDING)
    padding = original[len(body) :]
    byte_order_mark = "\ufeff" if body.startswith("\ufeff") else ""
    old_lines = LINE_ENDING.split(body.removeprefix(byte_order_mark))
    old_endings = LINE_ENDING.findall(body) or ["\n"]
    lines = amended.split("\n")
    endings = []
    matcher = SequenceMatcher(None, [line.replace("\ufeff", "") for line in old_lines], list(lines))
    for operation, old_start, old_stop, start, stop in matcher.get_opcodes():
        if operation == "equal":
            lines[start:stop] = old_lines[old_start:old_stop]
        for old_index in range(old_start, old_start + stop - start):
            endings.append(old_endings[min(old_index, len(old_endings) - 1)])
    endings[-1] = padding
    return byte_order_mark + "".join(line + ending for line, ending in zip(lines, endings, strict=True))


def _create_table(parent: Any, is_intermediate: bool) -> Any:
    if isinstance(parent, tomlkit.items.InlineTable):
        return tomlkit.inline_table()
    return tomlkit.table(is_intermediate)


def _apply_changes(
    document: Any,
    tables: Mapping[str, Any],
    changes: Mapping[str, Any],
    create_table: Callable[[Any, bool], Any],
) -> None:
    """Set `changes` in `document`, whose current values are `tables`."""
    current_values = dict(flatten_tables(tables))
    for key, value in changes.items():
        if key in current_values and current_values[key] == value:
            continue
        *names, leaf = key.split(".")
        table = document
        for depth, name in enumerate(names, 1):
            if name not in table:
                table[name] = create_table(table, depth < len(names))
            table = table[name]
            if not isinstance(table, Mapping):
                raise InputError(f"{key} cannot be set, since {name} is not a table. Check the key's name.")
        for exclusive_key in EXCLUSIVE_KEYS.get(key, ()):
            if exclusive_key in table and ".".join([*names, exclusive_key]) not in changes:
                del table[exclusive_key]
        table[leaf] = value


def _insert_blank_lines(text: str, original: str) -> str:
    """Insert the blank line that tomlkit omits between a header and a key line that is not in `original`."""
    original_pairs = set(pairwise(original.split("\n")))
    lines = text.split("\n")
    for index, (line, next_line) in enumerate(pairwise(list(lines))):
        if "=" in line and _HEADER.fullmatch(next_line) and (line, next_line) not in original_pairs:
            lines[index] += "\n"
    return "\n".join(lines)


# Formatting of a `Lab` as ``lab.toml``, with the tables' descriptions as comments.

WIDTH = 100
# Keys that every lab must set. The selected back end's table and the keys that define the traps are added.
ESSENTIAL_KEYS = (
    *("format_version", "name", "traps.clearance_um", "traps.dead", "traps.loading_probability"),
    *("timing.t1_us", "timing.t2_us", "cycle.planner", "cycle.rounds"),
    *("sequence.load_ms", "sequence.exposure_ms", "sequence.readout_ms", "camera.calibration_file"),
    *("aod.hardware", "rf.backend", "losses.per_transfer", "losses.per_image", "losses.lifetime_s"),
    *(f"aod.{axis}.{key}" for axis in ("rows", "columns") for key in LIMIT_KEYS),
)
ESSENTIAL_GRID_KEYS = ("traps.rows", "traps.columns", "traps.row_pitch_um", "traps.column_pitch_um")
# Unless they are set, these follow from the lab's physics.
DERIVED_KEYS = ("timing.t1_us", "timing.t2_us", "timing.sweep", "traps.clearance_um")
ALL_KEYS_HINT = (
    "Only the keys that most labs must decide are here. `artiq-pca init --all-keys` writes every key."
)


def format_lab_toml(lab: Lab, *, all_keys: bool = True) -> str:
    """Return TOML that `load_lab` reads back as `lab`. Without `all_keys`, most defaults are omitted."""
    values = lab.to_dict()
    if all_keys:
        return "\n".join(_format_table(lab, values, "", None)) + "\n"
    # A back end with a hyphen in its name also uses the table of its family, the part before the hyphen.
    backend_prefixes = (f"rf.{lab.rf.backend.replace('-', '_')}.", f"rf.{lab.rf.backend.partition('-')[0]}.")
    defaults = dict(flatten_tables(Lab().to_dict()))
    selected_keys = {
        key
        for key, value in flatten_tables(values)
        if value != defaults.get(key) or key.startswith(backend_prefixes)
    }
    selected_keys |= {*ESSENTIAL_KEYS, *(() if lab.traps.positions_um else ESSENTIAL_GRID_KEYS)}
    if not lab.target.sites:
        selected_keys.add("target.pattern")
    return "\n".join([*_format_comment(ALL_KEYS_HINT), *_format_table(lab, values, "", selected_keys)]) + "\n"


def format_toml_value(value: Any) -> str:
    """Format a number, string, boolean or list of them. TOML's syntax equals JSON's, except for DEL."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _format_table(
    section: BaseModel, values: dict[str, Any], name: str, selected_keys: set[str] | None
) -> Iterator[str]:
    """Yield the lines of the table `name` and its subtables, for the dotted `selected_keys` (None: all)."""
    fields = type(section).model_fields
    prefix = f"{name}." if name else ""
    tables = [key for key in fields if isinstance(getattr(section, key), BaseModel)]
    keys = [key for key in fields if key not in tables and key in values]
    keys = [key for key in keys if selected_keys is None or prefix + key in selected_keys]
    if name and (keys or selected_keys is None):
        yield from ("", f"[{name}]")
    is_aod_axis = isinstance(section, AodAxis)
    if selected_keys is None or is_aod_axis:
        yield from _format_comment(inspect.cleandoc(type(section).__doc__ or ""))
    for key in keys:
        field = fields[key]
        description = field.description or ""
        if get_origin(field.annotation) is Literal:
            description += f" One of: {', '.join(map(format_toml_value, get_args(field.annotation)))}."
        yield from _format_comment(description)
        is_empty = values[key] is None or (values[key] in ("", []) and field.default is not None)
        must_stay_unset = (is_aod_axis and key in LIMIT_KEYS) or prefix + key in DERIVED_KEYS
        if is_empty:
            yield f"# {key} = {format_toml_value(field.examples[0] if field.examples else field.default)}"
        elif must_stay_unset and key not in section.model_fields_set:
            # As an assignment, it would count as a value that the lab has stated.
            yield f"# {key} = {format_toml_value(values[key])}"
        else:
            yield from _format_assignment(key, values[key])
    for key in filter(values.__contains__, tables):
        yield from _format_table(getattr(section, key), values[key], prefix + key, selected_keys)


def _format_assignment(key: str, value: Any) -> Iterator[str]:
    line = f"{key} = {format_toml_value(value)}"
    if len(line) <= WIDTH or not isinstance(value, list):
        yield line
        return
    yield f"{key} = ["
    if isinstance(value[0], str):
        yield from (f"    {format_toml_value(row)}," for row in value)
    else:
        items = " ".join(format_toml_value(item).replace(" ", "~") + "," for item in value)
        yield from ("    " + line.replace("~", " ") for line in textwrap.wrap(items, WIDTH - 4))
    yield "]"


def _format_comment(text: str) -> Iterator[str]:
    for paragraph in text.split("\n\n"):
        yield from textwrap.wrap(paragraph, WIDTH, initial_indent="## ", subsequent_indent="## ")
