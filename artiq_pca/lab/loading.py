"""Read ``lab.toml``. Referenced files are inlined, so that a logged `Lab` is self-contained."""

import logging
import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from artiq_pca.errors import InputError
from artiq_pca.files.targets import read_register
from artiq_pca.files.text import (
    MAX_NESTING_DEPTH,
    check_document_limits,
    create_nesting_error,
    read_text,
)
from artiq_pca.lab.around_target import build_register_traps
from artiq_pca.lab.building import build_lab, validate_settings
from artiq_pca.lab.schema import Lab
from artiq_pca.lab.target_pattern import is_file_pattern

logger = logging.getLogger(__name__)

# Sufficient for an inline mask and target of the largest array; TOML is slow to parse.
MAX_BYTES = 4 * 2**20
MAX_TOML_KEYS = 2000
MAX_TOML_VALUES = 2**19
# The closing quotes are optional, so that an unterminated string is scanned only once.
TOML_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\[\s\S]|[^"\\]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#.*"
)


def load_lab(path: str | PathLike[str] | None = None, changes: Mapping[str, Any] | None = None) -> Lab:
    """Load the ``lab.toml`` at `path`, or the default lab if None, and apply `changes` by dotted key."""
    if path is None:
        return build_lab(Lab, {}, _add_register_traps(changes or {}), Path.cwd())
    path = Path(path).expanduser()
    text = read_text(path, limit=MAX_BYTES)
    if not text.strip():
        logger.warning("%s is empty, so every setting has its default.", path)
    try:
        return build_lab(Lab, parse_toml(text), changes or {}, path.resolve().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_lab_dict(settings: Mapping[str, Any]) -> Lab:
    """Return the lab for the output of `Lab.to_dict`. Reads no file."""
    return validate_settings(Lab, settings)


def _add_register_traps(changes: Mapping[str, Any]) -> Mapping[str, Any]:
    pattern = changes.get("target.pattern")
    has_explicit_lengths = any(key.startswith("traps.") and key.endswith("_um") for key in changes)
    if has_explicit_lengths or not isinstance(pattern, str | PathLike) or not is_file_pattern(str(pattern)):
        return changes
    register = read_register(Path(pattern).expanduser())
    has_explicit_size = any(f"traps.{key}" in changes for key in ("rows", "columns", "mask"))
    if register:
        return {**changes, **build_register_traps(register, has_explicit_size)}
    return changes


def parse_toml(text: str) -> dict[str, Any]:
    """Parse the TOML `text`. Raise an `InputError` that quotes the invalid line."""
    _check_toml_limits(text)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise create_nesting_error("the TOML") from None
    except ValueError as error:
        line_match = re.search(r"line (\d+)", str(error))
        if line_match:
            line = text.split("\n")[int(line_match[1]) - 1].strip()[:100]
        else:
            line = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "Write decimals with a point."
        elif "\\" in line:
            hint = "Write paths with forward slashes."
        else:
            hint = "Write key = value, with text in straight quotes, no unit, and notes after #."
        raise InputError(f"not valid TOML: {error}{f' in {line!r}' if line else ''}. {hint}") from None
    check_document_limits(tables, "the TOML")
    return tables


def _check_toml_limits(text: str) -> None:
    """Raise `InputError`, before parsing, if `text` would be slow to parse or to validate."""
    syntax = TOML_STRING_OR_COMMENT.sub(lambda token: "" if token[0][0] == "#" else "s", text)
    # tomllib's time and memory are quadratic in the number of parts of a dotted key.
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING_DEPTH}}}", syntax):
        raise create_nesting_error("the TOML")
    key_count = syntax.count("=") + len(re.findall(r"(?m)^[ \t]*+\[[^,\n]+\][ \t]*+$", syntax))
    for name, count, limit in (
        ("keys", key_count, MAX_TOML_KEYS),
        ("list items", syntax.count(","), MAX_TOML_VALUES),
    ):
        if count > limit:
            raise InputError(
                f"the TOML has {count} {name}, past the limit of {limit}. Check that it is the right file."
            )
