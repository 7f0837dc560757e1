"""The results file: an append-only CSV with one checksummed line for each finished batch.

A line is appended in one write, and does not depend on the process that computed it. So a kill or a
concurrent study can only leave a truncated or a duplicate line, and the reader ignores both.
"""

import codecs
import csv
import io
import json
import logging
import os
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

from artiq_pca.errors import InputError
from artiq_pca.study.tasks import METRICS, Batch, Totals

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_FORMAT_PREFIX = "artiq_pca_study_v"
_SETTING_COLUMNS = ("planner", "target", "array", "loading", "t1_us", "t2_us", "seed", "task")
_SUMMED_METRICS = tuple(summed for summed, _ in METRICS.values())
_COLUMNS = (
    f"{_FORMAT_PREFIX}{FORMAT_VERSION}",  # holds the version of artiq-pca
    *_SETTING_COLUMNS,
    *("first", "loads", "too_few", "failed"),
    *(f"{kind}_{name}" for kind in ("sum", "squares") for name in _SUMMED_METRICS),
    *("stages", "failure"),
)
_HEADER = ",".join([*_COLUMNS, "checksum"]).encode()
# A spreadsheet runs these as formulas unless an apostrophe precedes them. Some also split cells at ";".
_FORMULA_PATTERN = re.compile(r"""(^|;)(?=[ "]*[=+\-@'])""")
_ESCAPE_PATTERN = re.compile("(^|;)'")
StoredBatches = dict[tuple[str, int], dict[int, Totals]]


class ResultsFile:
    """The results file at `path`, created if absent. Raises `InputError` if `path` holds anything else."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. Give the name of a file for the results.")
        if path.exists() and path.stat().st_size:
            self._check_header()
        else:
            self._append_line(b"")

    def read(self, keys: Collection[str]) -> StoredBatches:
        """Return the batches of the tasks `keys`: by key and first load, then by their number of loads."""
        stored: StoredBatches = defaultdict(dict)
        corrupt_line_count = 0
        with self.path.open("rb") as file:
            for line in file:
                line = line.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
                if line in (b"", _HEADER):
                    continue
                body, _, checksum = line.rpartition(b",")
                if checksum != _compute_checksum(body):
                    corrupt_line_count += 1
                    continue
                row = dict(zip(_COLUMNS, next(csv.reader([body.decode()])), strict=True))
                if row["task"] in keys:
                    stored[row["task"], int(row["first"])].setdefault(int(row["loads"]), _parse_totals(row))
        if corrupt_line_count:
            logger.warning(
                "%s: ignored %d cut-off or edited line(s). No load is lost.", self.path, corrupt_line_count
            )
        return dict(stored)

    def append(self, batch: Batch, totals: Totals) -> None:
        """Add one batch's totals to the file."""
        settings = batch.task.describe_settings()
        sums = totals.sums
        squares = totals.squares
        if settings["aods"] > 1:  # a separate column would make existing files unreadable
            settings["planner"] += f" on {settings['aods']} AODs"
        cells = [batch.task.version, *(settings[name] for name in _SETTING_COLUMNS)]
        cells += [batch.first, totals.loads, totals.too_few, totals.failed]
        cells += [counter.get(name) for counter in (sums, squares) for name in _SUMMED_METRICS]
        stages = {name: [sums[name], squares[name]] for name in sorted(sums) if name not in _SUMMED_METRICS}
        cells += [json.dumps(stages, separators=(",", ":")), totals.failure]
        text = io.StringIO()
        csv.writer(text, lineterminator="").writerow(map(_escape_cell, cells))
        body = text.getvalue().encode(errors="replace")
        self._append_line(body + b"," + _compute_checksum(body) + b"\n")

    def _append_line(self, line: bytes) -> None:
        try:
            with self.path.open("a+b") as file:
                if file.seek(0, os.SEEK_END):
                    file.seek(-1, os.SEEK_END)
                    if file.read(1) != b"\n":  # terminate a truncated line, so that this one stays valid
                        line = b"\n" + line
                else:
                    line = _HEADER + b"\n" + line
                file.write(line)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Check its folder and the disk's space, and "
                "close it in other programs. The same command then goes on from where it stopped."
            ) from None

    def _check_header(self) -> None:
        with self.path.open("rb") as file:
            first_line = file.readline(2 * len(_HEADER)).removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
        if first_line == _HEADER:
            return
        version_match = re.match(rb'"?' + _FORMAT_PREFIX.encode() + rb"(\d+)", first_line)
        if not version_match:
            raise InputError(f"{self.path} exists, and is not a study's results file. Give another name.")
        if int(version_match[1]) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {int(version_match[1])}, "
                f"newer than this release reads ({FORMAT_VERSION}). "
                "Upgrade artiq-pca, or give another name."
            )
        raise InputError(
            f"The columns of {self.path} have changed, as when a spreadsheet saves it. Give another name."
        )


def _compute_checksum(body: bytes) -> bytes:
    return b"c%08x" % zlib.crc32(body)


def _escape_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return _FORMULA_PATTERN.sub(r"\1'", " ".join(value.split()))


def _parse_totals(row: dict[str, str]) -> Totals:
    pairs = {
        name: (row[f"sum_{name}"], row[f"squares_{name}"]) for name in _SUMMED_METRICS if row[f"sum_{name}"]
    }
    pairs |= json.loads(row["stages"])
    sums, squares = (Counter({name: int(pair[index]) for name, pair in pairs.items()}) for index in (0, 1))
    failure = _ESCAPE_PATTERN.sub(r"\1", row["failure"])
    return Totals(int(row["loads"]), int(row["too_few"]), int(row["failed"]), failure, sums, squares)
