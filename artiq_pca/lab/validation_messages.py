"""Format pydantic's validation errors as messages about ``lab.toml``."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError

from artiq_pca.errors import suggest_choice

UNITS = {
    "_um_per_ms": "micrometres per millisecond",
    "_ns": "nanoseconds",
    "_us": "microseconds",
    "_ms": "milliseconds",
    "_s": "seconds",
    "_mhz": "MHz",
    "_um": "micrometres",
    "_nm": "nanometres",
    "_mm": "millimetres",
    "_uk": "microkelvin",
    "_deg": "degrees",
    "_px": "pixels",
    "_db": "dB",
}
MAX_REPORTED_KEYS = 50
MAX_KEY_LENGTH = 100
RANGE_ERRORS = ("greater_than", "greater_than_equal", "less_than", "less_than_equal")


def format_validation_error(error: ValidationError, root: type[BaseModel]) -> str:
    """Return one line for each invalid key, up to `MAX_REPORTED_KEYS`."""
    keys = list(_iterate_dotted_keys(root))
    key_set = set(keys)
    lines: dict[str, str] = {}
    for details in error.errors(include_url=False):
        if len(lines) == MAX_REPORTED_KEYS:
            return "\n".join([*lines.values(), f"Only the first {MAX_REPORTED_KEYS} errors are listed."])
        parts = [part for part in details["loc"] if isinstance(part, str)]
        if details["type"] == "extra_forbidden":
            key = ".".join(parts)[:MAX_KEY_LENGTH]
            lines[key] = f"{key} is not a setting. {_suggest_key(key, keys)}"
            continue
        # For a key with several allowed types, pydantic adds each type's name and reports each.
        while parts and ".".join(parts) not in key_set:
            parts.pop()
        key = ".".join(parts)
        if key not in lines:
            lines[key] = _format_key_error(key, details)
    return "\n".join(lines.values())


def _iterate_dotted_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        if isinstance(default := field.get_default(call_default_factory=True), BaseModel):
            yield from _iterate_dotted_keys(type(default), f"{prefix}{name}.")


def _suggest_key(key: str, keys: list[str]) -> str:
    table, _, leaf = key.rpartition(".")
    leaf = leaf.lower()
    siblings = [k.rpartition(".")[2] for k in keys if k.rpartition(".")[0] == table]
    keys_in_other_tables = [k for k in keys if k.rpartition(".")[2] == leaf and leaf not in siblings]
    if keys_in_other_tables:
        return f"Did you mean {' or '.join(map(repr, keys_in_other_tables))}?"
    # The correct name with a different unit suffix, or none.
    for stem in (leaf, leaf.rpartition("_")[0]):
        for sibling in siblings:
            if unit := UNITS.get(sibling.removeprefix(stem)):
                return f"Did you mean {sibling!r}, in {unit}?"
    if not get_close_matches(leaf, siblings):
        for close_match in get_close_matches(leaf, [k.rpartition(".")[2] for k in keys], n=1, cutoff=0.75):
            return f"Did you mean {next(k for k in keys if k.rpartition('.')[2] == close_match)!r}?"
    return suggest_choice(leaf, siblings)


def _format_key_error(key: str, details: Any) -> str:
    if details["type"] == "value_error":
        cause = str(details["ctx"]["error"])
        if key:
            return f"[{key}] {cause}"
        return cause
    value = repr(details["input"])
    value = value if len(value) <= 60 else f"{value[:57]}..."
    if details["type"] == "model_type":
        return f"{key} = {value} must be a table. Write [{key}] with its keys below."
    message = f"{key} = {value}: {details['msg'].replace('Input', 'it', 1).replace('tuple', 'list')}."
    unit = next((name for suffix, name in UNITS.items() if key.endswith(suffix)), None)
    if unit and (details["type"] in RANGE_ERRORS or details["type"].endswith("_parsing")):
        message += f" Give a plain number of {unit}."
    return message
