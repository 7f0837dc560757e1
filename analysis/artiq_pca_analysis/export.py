"""Export tables as CSV, plots as image files, and fitted losses as TOML."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from artiq_pca.errors import InputError
from artiq_pca.files.writing import create_file
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.science import NothingMeasured, SurvivalQuery, bit_strings

if TYPE_CHECKING:
    from artiq_pca_analysis.loss_fit import LossFit
    from artiq_pca_analysis.review import GroupAnalysis

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_START = r"^(?=\s*[=+\-@]|[\t\r])"
# Written to the metadata of each plot. Only a file that contains it may be overwritten.
PLOT_CREATOR = "artiq-pca-analyze"


def check_replaceable(path: Path, expected_prefix: str) -> None:
    """Raise `InputError` if `path` is a non-empty file that does not start with `expected_prefix`.

    An output may replace only an earlier output of the same type.
    """
    if path.is_file() and path.stat().st_size:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.read(len(expected_prefix)) != expected_prefix:
                raise _create_overwrite_error(path)


def _create_overwrite_error(path: Path) -> InputError:
    return InputError(f"{path} exists, and is not an earlier export of this kind. Choose another name.")


def format_losses_toml(fits: Sequence["LossFit"]) -> str:
    """Return the fitted table of each species as text for ``lab.toml``."""
    return "\n".join(fit.to_toml() for fit in fits)


def write_losses(fits: Sequence["LossFit"], path: Path) -> None:
    """Write the fitted table of each species to a new file."""
    # Never overwrite: the file may be a lab.toml that began as this table.
    try:
        create_file(path, format_losses_toml(fits))
    except FileExistsError:
        raise InputError(
            f"{path} exists. Choose another name, and give that to `artiq-pca accept`."
        ) from None


def write_tables(data: Data, output_directory: Path, query: SurvivalQuery) -> Iterator[Path]:
    """Write each available table as CSV to `output_directory`, and yield the paths."""
    output_directory.mkdir(parents=True, exist_ok=True)
    for name, table in _build_tables(data, query).items():
        table = table.rename(columns=lambda heading: re.sub(FORMULA_START, "'", heading))
        path = output_directory / f"{name}.csv"
        check_replaceable(path, "group," if table.columns[0] == "group" else ",".join(table.columns[:2]))
        text_columns = [column for column in table if pd.api.types.is_string_dtype(table[column].dtype)]
        escaped_columns = {
            column: table[column].astype(str).str.replace(FORMULA_START, "'", regex=True)
            for column in text_columns
        }
        # The byte-order mark tells Excel that the file is UTF-8.
        table.assign(**escaped_columns).to_csv(path, index=False, encoding="utf-8-sig")
        yield path


def _build_tables(data: Data, query: SurvivalQuery) -> dict[str, pd.DataFrame]:
    sites = pd.concat([group.sites.assign(group=group.label) for group in data.groups()])
    tables = {"cycles": data.cycles, "rounds": data.rounds, "sites": sites}
    if len(data.measurements):
        tables["measurements"] = data.measurements
    group_tables: dict[str, list[pd.DataFrame]] = {}
    for group in data.groups():
        with suppress(NothingMeasured):
            group_tables.setdefault("bit_strings", []).append(
                bit_strings(group, post_select=query.post_select)
            )
            for name, per_site in (("survival", False), ("site_survival", True)):
                table = query.compute_survival(group, per_site)
                table.insert(0, "group", group.label)
                group_tables.setdefault(name, []).append(table)
    return tables | {name: pd.concat(parts) for name, parts in group_tables.items() if parts}


def write_plots(analyses: Sequence["GroupAnalysis"], output_directory: Path, suffix: str) -> Iterator[Path]:
    """Write each plot of each group to `output_directory` in the format `suffix`, and yield the paths."""
    from artiq_pca_analysis.plots import draw_plots

    output_directory.mkdir(parents=True, exist_ok=True)
    for group_id, analysis in enumerate(analyses, 1):
        for name, figure in draw_plots(analysis).items():
            prefix = f"group{group_id}-" if len(analyses) > 1 else ""
            path = output_directory / f"{prefix}{name}.{suffix}"
            if path.is_file() and PLOT_CREATOR.encode() not in path.read_bytes():
                raise _create_overwrite_error(path)
            # Render in memory first, so that Ctrl-C cannot leave a partial file without `PLOT_CREATOR`.
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=200, metadata={"Creator": PLOT_CREATOR})
            path.write_bytes(buffer.getvalue())
            yield path
