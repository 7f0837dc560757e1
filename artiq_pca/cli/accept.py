"""``artiq-pca accept``: merge a measured result into lab.toml, and back up the old file."""

import argparse
import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from artiq_pca.cli.common import LAB_FILE
from artiq_pca.errors import InputError
from artiq_pca.files.text import check_document_limits, decode_text, read_bytes, read_text
from artiq_pca.files.writing import replace_file
from artiq_pca.lab import Lab
from artiq_pca.lab.building import build_lab
from artiq_pca.lab.loading import MAX_BYTES, parse_toml
from artiq_pca.lab.toml_writer import amend_bytes, flatten_tables, is_simulated, merge_changes

MAX_LINE_LENGTH = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    parser.add_argument(
        "proposal", type=Path, metavar="RESULT.toml", help="keys of lab.toml, as an experiment proposes them"
    )
    parser.add_argument(
        "--config", type=Path, default=LAB_FILE, metavar="LAB.toml", help="default: ./lab.toml"
    )
    parser.add_argument("--dry-run", action="store_true", help="show the change, and write nothing")
    parser.add_argument(
        "--allow-simulated", action="store_true", help="take a result that came from the virtual lab"
    )


def run(args: argparse.Namespace) -> None:
    """Apply the proposal and print the diff, if the resulting lab is valid."""
    changes = _read_proposal(args.proposal, args.allow_simulated)
    lab_file = args.config.expanduser().resolve()  # a symlink stays a symlink
    backup_path = None
    while backup_path is None:  # repeats if another process changes the file in the meantime
        before = read_bytes(lab_file, MAX_BYTES)
        after = _amend_lab(before, changes, lab_file, args)
        if after == before:
            print(f"{args.config} has these values already, so it is unchanged.")
            return
        if args.dry_run:
            _print_diff(before, after, args)
            print(f"\n{args.config} is unchanged. Leave out --dry-run to make this change.")
            return
        backup_path = replace_file(lab_file, before, after)
    _print_diff(before, after, args)
    print(f"\nChanged {args.config}. The old file is {backup_path}.")


def _read_proposal(path: Path, allow_simulated: bool) -> dict[str, Any]:
    text = read_text(path, limit=MAX_BYTES)
    with _prefix_errors(str(path)):
        changes = dict(flatten_tables(parse_toml(text)))
    if not changes:
        raise InputError(f"{path} proposes no setting. Give the .toml file that the experiment named.")
    if is_simulated(text) and not allow_simulated:
        raise InputError(
            f"{path} is a simulated result, from the virtual lab, so it was not taken. Repeat the "
            "measurement on the apparatus, or give --allow-simulated."
        )
    return changes


def _amend_lab(content: bytes, changes: Mapping[str, Any], lab_file: Path, args: argparse.Namespace) -> bytes:
    """Return the `content` of `lab_file` with `changes`. Raises `InputError` unless that is a valid lab."""
    text = decode_text(content, args.config)
    with _prefix_errors(str(args.config)):
        tables = parse_toml(text)
    with _prefix_errors(f"{args.proposal} does not fit {args.config}, which is unchanged"):
        merged = merge_changes(tables, changes)
        check_document_limits(merged, "the result")
        build_lab(Lab, merged, {}, lab_file.parent)
        amended = amend_bytes(content, changes)
        if len(amended) > MAX_BYTES:
            raise InputError(f"the result exceeds {MAX_BYTES} bytes. Move long lists to separate files.")
        if parse_toml(decode_text(amended, args.config)) != merged:
            raise InputError("the result would not read back in the file's encoding. Save the file as UTF-8.")
    return amended


def _print_diff(before: bytes, after: bytes, args: argparse.Namespace) -> None:
    old_lines = decode_text(before, args.config).splitlines()
    new_lines = decode_text(after, args.config).splitlines()
    names = (str(args.config), f"{args.config} with {args.proposal.name}")
    for line in difflib.unified_diff(old_lines, new_lines, *names, n=1, lineterm=""):
        print(line if len(line) <= MAX_LINE_LENGTH else f"{line[:MAX_LINE_LENGTH]}...")


@contextmanager
def _prefix_errors(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}") from None
