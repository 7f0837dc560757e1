"""Decoding and size limits for all text and JSON files that users supply."""

import json
import os
import re
from pathlib import Path
from typing import Any

from artiq_pca.errors import InputError
from artiq_pca.limits import MAX_TEXT_BYTES

# Tried in this order where there is no byte-order mark. Latin-1 decodes any bytes.
ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"{\\rtf": "rich text",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "a gzip archive",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
}
# Python's csv module writes CR CR LF on Windows unless it is told not to.
LINE_ENDING = re.compile(r"\r\r\n|\r\n|\r|\n")
# Padding, and the end-of-file character of DOS tools.
TRAILING_PADDING = "\0\x1a"
MAX_NESTING_DEPTH = 32
MAX_INTEGER_BITS = 256
# Several times what the largest array needs. Parsed, each list or object costs some hundred bytes.
MAX_JSON_ITEMS = 2**22
MAX_JSON_CONTAINERS = 2**20


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    """Return the content of the file at `path`. Raise `InputError` if it exceeds `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size_bytes = os.fstat(file.fileno()).st_size  # 0 for a pipe
            content = b"" if size_bytes > limit else file.read(size_bytes or limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the name.") from None
    if max(size_bytes, len(content)) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit // 2**20} MiB. Check that it is the right file."
        )
    return content


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return the text of the file at `path`, with newlines as ``\\n``."""
    return decode_text(read_bytes(path, limit), path)


def decode_text(content: bytes, path: Path) -> str:
    """Return the text in `content`, the bytes of the file at `path`, with newlines as ``\\n``."""
    for signature, format_name in OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{path} is {format_name}, not plain text. Save it as plain text or CSV.")
    text = normalize_text(decode_bytes(content)[0])
    if "\0" in text:
        raise InputError(
            f"{path} holds binary data, or UTF-16 with no byte-order mark. Save it as plain text in UTF-8."
        )
    return text


def normalize_text(text: str) -> str:
    """Return `text` with newlines as ``\\n``, and without byte-order marks or trailing padding."""
    text = text.replace("\ufeff", "").rstrip(TRAILING_PADDING)
    if "\r" in text:
        return LINE_ENDING.sub("\n", text)
    return text


def is_json(text: str) -> bool:
    """Return whether `text` starts like a JSON object or nested list."""
    return re.match(r'\s*(\{|\[\s*[\[{"\]])', text) is not None


def parse_json(text: str, path: Path | str) -> Any:
    """Parse `text`, the content of `path`. Raise `InputError` for duplicate keys or an oversized document."""
    if text.count(",") > MAX_JSON_ITEMS or text.count("[") + text.count("{") > MAX_JSON_CONTAINERS:
        raise InputError(f"{path} holds far more values than the largest array has sites. Check the file.")
    try:
        document = json.loads(text, object_pairs_hook=_build_unique_dict)
    except RecursionError:
        raise create_nesting_error(path) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it, or export it again.") from None
    check_document_limits(document, path)
    return document


def check_document_limits(document: Any, source: Path | str) -> None:
    """Raise `InputError` if `document` exceeds `MAX_NESTING_DEPTH` or `MAX_INTEGER_BITS`.

    Past these limits, copying, printing or converting a value raises other exceptions.
    """
    values = [document]
    for _ in range(MAX_NESTING_DEPTH + 1):
        children: list[Any] = []
        for value in values:
            if isinstance(value, dict):
                children.extend(value.values())
            elif isinstance(value, list):
                children.extend(value)
            elif isinstance(value, int) and value.bit_length() > MAX_INTEGER_BITS:
                raise InputError(
                    f"{source} holds an integer of {value.bit_length()} bits, past the limit of "
                    f"{MAX_INTEGER_BITS}. Check the file."
                )
        if not children:
            return
        values = children
    raise create_nesting_error(source)


def create_nesting_error(source: Path | str) -> InputError:
    """Return the error for a document from `source` that exceeds `MAX_NESTING_DEPTH`."""
    return InputError(
        f"{source} is nested too deeply, past the limit of {MAX_NESTING_DEPTH} levels. Check the file."
    )


def _build_unique_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key[:40]!r} appears twice in one object")
        members[key] = value
    return members


def decode_bytes(content: bytes) -> tuple[str, str]:
    """Return the text in `content`, without its byte-order mark, and the name of its encoding."""
    from bs4 import UnicodeDammit

    decoded = UnicodeDammit(content, user_encodings=ENCODINGS)
    return decoded.unicode_markup or "", decoded.original_encoding or ENCODINGS[0]
