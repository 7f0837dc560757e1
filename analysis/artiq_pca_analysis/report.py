"""Write a self-contained HTML report with the findings, the plots and a replay."""

import base64
import hashlib
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from os import PathLike
from pathlib import Path

from artiq_pca import __version__
from artiq_pca.errors import InputError
from artiq_pca_analysis.comparison import (
    HEADINGS,
    MAX_DETAILED_GROUPS,
    describe_comparison,
    format_comparison_rows,
    rank_groups,
)
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.export import check_replaceable, format_losses_toml
from artiq_pca_analysis.opening import cache_open_logs
from artiq_pca_analysis.plots import draw_plots, get_caption
from artiq_pca_analysis.replay import build_replay
from artiq_pca_analysis.review import GroupAnalysis
from artiq_pca_analysis.runs import Run, format_local_time
from artiq_pca_analysis.text_output import (
    format_loss_rows,
    format_predicted_rate,
    format_species_rows,
    format_summary_rows,
)

HTML_PREFIX = (
    '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="artiq-pca'
)


@cache_open_logs()
def write_report(data: Data, path: str | PathLike[str], *, cycle: int | None = None) -> None:
    """Write the page, with a replay of `cycle`. It replaces an earlier report, but no other file."""
    write_page([GroupAnalysis(group) for group in data.groups()], Path(path), cycle)


def write_page(analyses: Sequence[GroupAnalysis], path: Path, cycle: int | None) -> None:
    """Write the report of `write_report` for existing `GroupAnalysis` objects."""
    check_replaceable(path, HTML_PREFIX)
    holds_cycle = [
        cycle is not None and bool((analysis.data.cycles["cycle"] == cycle).any()) for analysis in analyses
    ]
    if cycle is not None and not any(holds_cycle):
        raise InputError(f"There is no cycle {cycle} to replay among those chosen. Cycles count from 0.")
    ranks = {
        id(group): rank for rank, group in enumerate(rank_groups([analysis.data for analysis in analyses]))
    }
    order = sorted(
        range(len(analyses)), key=lambda index: (not holds_cycle[index], ranks[id(analyses[index].data)])
    )
    runs = list(dict.fromkeys(run for analysis in analyses for run in analysis.data.runs))
    names = ", ".join(dict.fromkeys(run.lab.name for run in runs if run.lab and run.lab.name))
    title = escape(f"Rearrangement report{f': {names}' if names else ''}")
    style, script = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("report.css", "replay.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    page = [
        f'{HTML_PREFIX} {__version__}"><meta http-equiv="Content-Security-Policy" content="{policy}">',
        f'<meta name="viewport" content="width=device-width"><title>{title}</title><style>{style}</style>',
        f'<h1>{title}</h1><p class="aside">{_describe_data_source(runs)} '
        "Brackets and error bars are 95 % intervals.</p>",
    ]
    if len(analyses) > 1:
        page.extend(_render_comparison(analyses))
    for index in order[:MAX_DETAILED_GROUPS]:
        page.extend(_render_group(analyses[index], cycle if holds_cycle[index] else None))
    page += [
        "<h2>Runs</h2>",
        _render_table(["file", "started", "cycles", "ended", "notes"], map(_build_run_row, runs)),
    ]
    path.write_text("\n".join([*page, f"<script>{script}</script></html>\n"]), "utf-8", errors="replace")


def _describe_data_source(runs: list[Run]) -> str:
    simulated = sum(run.is_simulated for run in runs)
    prefix = "From" if simulated == len(runs) else "Partly from"
    if simulated:
        return f"{prefix} the virtual lab, not from real atoms."
    return ""


def _render_comparison(analyses: Sequence[GroupAnalysis]) -> Iterator[str]:
    yield f"<h2>{len(analyses)} groups with different settings, not pooled</h2>"
    groups = [analysis.data for analysis in analyses]
    yield _render_findings(describe_comparison(groups)) + _render_table(
        HEADINGS, format_comparison_rows(groups)
    )
    if len(analyses) > MAX_DETAILED_GROUPS:
        yield (
            f'<p class="aside">{MAX_DETAILED_GROUPS} of them follow in full. Select another with --where.</p>'
        )


def _render_findings(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f'<ol class="findings">{items}</ol>'


def _render_group(analysis: GroupAnalysis, cycle: int | None) -> Iterator[str]:
    if analysis.data.label:
        label = escape(f": {analysis.data.label}")
    else:
        label = ""
    yield f"<h2>Findings{label}</h2>{_render_findings(analysis.findings)}"
    yield "<h3>Figures</h3>" + _render_table([], format_summary_rows(analysis.data).items())
    if views := analysis.data.species:
        yield "<h3>Each species alone</h3>" + _render_species_table(
            analysis, [format_species_rows(view) for view in views]
        )
    if analysis.fits:
        yield "<h3>Loss budget</h3>" + _render_species_table(
            analysis, [format_loss_rows(fit) for fit in analysis.fits]
        )
        yield f"<p>For <code>lab.toml</code>:</p><pre>{escape(format_losses_toml(analysis.fits))}</pre>"
    if analysis.options:
        yield "<h3>Predicted for other settings</h3>" + _render_table(
            ["change", "intact", "intact a second", "caveat"],
            (
                [
                    option.name,
                    format_predicted_rate(option.intact),
                    f"{option.intact_per_s.value:.3g}",
                    option.caveat,
                ]
                for option in analysis.options
            ),
        )
        yield '<p class="aside">For the losses as fitted, with no bad trap, drift or fault.</p>'
    yield f"<h2>Plots{label}</h2>"
    for name, figure in draw_plots(analysis).items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", dpi=150)
        source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        caption = escape(get_caption(name))
        yield f'<figure><img alt="{name}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    if replay := build_replay(analysis.data, cycle):
        title = escape(f"{replay.pop('title')} {replay.pop('legend')}")
        moves = json.dumps(replay, separators=(",", ":")).replace("<", "\\u003c")
        yield (
            f'<h2>Replay{label}</h2><figure class="replay"><figcaption>{title}</figcaption><canvas></canvas>'
            '<button>Play</button> <input type="range" min="0" value="0" aria-label="step"><output></output>'
            f'<script type="application/json">{moves}</script></figure>'
        )


def _render_species_table(analysis: GroupAnalysis, columns: list[dict[str, str]]) -> str:
    """Return an HTML table with a column of named statistics for each species."""
    names = dict.fromkeys(name for column in columns for name in column)
    if analysis.data.species:
        headings = ["", *analysis.data.runs[0].species_names]
    else:
        headings = []
    return _render_table(headings, ([name, *(column.get(name, "") for column in columns)] for name in names))


def _build_run_row(run: Run) -> list[object]:
    if "start_time_s" in run.about:
        started = format_local_time(run.about["start_time_s"])
    else:
        started = ""
    return [
        run.path.name,
        started,
        len(run.cycles),
        run.end_reason or "killed, or still running",
        run.lab.notes if run.lab else "",
    ]


def _render_table(headings: list[str], rows: Iterable[Sequence[object]]) -> str:
    def render_row(tag: str, cells: Sequence[object]) -> str:
        if cells:
            return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"
        return ""

    return f"<table>{render_row('th', headings)}{''.join(render_row('td', row) for row in rows)}</table>"
