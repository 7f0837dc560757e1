"""Parse a setting from the command line."""

import argparse
import json
from typing import Any


def parse_key_value(text: str) -> tuple[str, Any]:
    """Parse KEY=VALUE, as an argparse type. A value that is valid JSON is decoded; any other is a string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE. Put = between a name and its value.")
    try:
        # Python's True and False would otherwise be strings, which are both truthy.
        return key, json.loads(value.lower() if value.lower() in ("true", "false") else value)
    except (ValueError, RecursionError):
        return key, value
