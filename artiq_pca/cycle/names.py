"""The limits on the names of tags and targets."""

from artiq_pca.errors import InputError

# The log stores tag and target names in UTF-8 fields of this many bytes.
MAX_NAME_BYTES = 128


def check_name(name: str, kind: str = "tag") -> None:
    """Raise `InputError` unless the log can store `name` untruncated. `kind` is used in the message."""
    is_printable = isinstance(name, str) and name.isprintable() and name.strip()
    if not is_printable or len(name.encode()) > MAX_NAME_BYTES:
        raise InputError(
            f"{name!r} cannot name a {kind}. Give a printable text of 1 to {MAX_NAME_BYTES} bytes."
        )
