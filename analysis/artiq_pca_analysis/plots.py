"""The report's plots. None needs a display."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from artiq_pca.array_types import Floats, Ints
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.statistics import Estimate
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.images import read_detections, read_signals
from artiq_pca_analysis.opening import cache_open_logs
from artiq_pca_analysis.review import GroupAnalysis
from artiq_pca_analysis.runs import Run
from artiq_pca_analysis.science import LifetimeFit, NothingMeasured

# Site maps: a value for each trap, drawn at its position.

MAP_BLUE = "#2166ac"
RED = "#d6191c"
MAP_GREY = "#cccccc"
RING_STYLE: dict[str, Any] = {"s": 110, "facecolors": "none", "edgecolors": RED, "linewidths": 1.5}


class SiteMap(NamedTuple):
    """A value in `percent`, or NaN, for each of these flat `sites`. `colours` names a colour map."""

    title: str
    sites: Ints
    percent: Floats
    colours: str
    # The flat sites to mark with a ring.
    marked: Any = ()
    layout: Layout = Layout.SORTED


def draw_site_map(axes: Axes, run: Run, site_map: SiteMap) -> None:
    """Colour the sites of `site_map`, and draw other traps grey. Draw collinear traps as a curve."""
    positions = run.get_positions_um(site_map.layout).reshape(-1, 2)[:, ::-1]
    traps = positions[run.traps.ravel()]
    labels = ("x (um)", "y (um)") if run.lab else ("column", "row")
    spans = np.ptp(traps, axis=0)
    if spans.min() < 1e-6 * spans.max():
        _draw_curve(axes, positions[:, spans.argmax()], site_map)
        axes.set(xlabel=labels[spans.argmax()], title=site_map.title)
        return
    pitch = run.lab.geometry.pitch_um if run.lab else 1.0
    _draw_discs(axes, positions, traps, pitch, site_map)
    (left, top) = traps.min(axis=0) - pitch
    (right, bottom) = traps.max(axis=0) + pitch
    # y runs downwards, as the rows of a grid do.
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set(xlabel=labels[0], ylabel=labels[1], title=site_map.title)
    axes.locator_params(integer=True, nbins=5, min_n_ticks=1)


def _draw_curve(axes: Axes, positions: Floats, site_map: SiteMap) -> None:
    coordinates = positions[site_map.sites]
    marked = np.isin(site_map.sites, site_map.marked)
    axes.plot(coordinates, site_map.percent, ".", color=MAP_BLUE, clip_on=False)
    axes.scatter(coordinates[marked], site_map.percent[marked], **RING_STYLE, clip_on=False)
    axes.set_ylim(0, 1.08 * float(np.nanmax(site_map.percent, initial=1e-3)))


def _draw_discs(axes: Axes, positions: Floats, traps: Floats, pitch: float, site_map: SiteMap) -> None:
    def add_discs(centres: Floats, size: float, **style: Any) -> EllipseCollection:
        collection = EllipseCollection(
            size, size, 0, units="xy", offsets=centres, offset_transform=axes.transData, **style
        )
        collection.set_rasterized(len(centres) > 200)
        axes.add_collection(collection)
        return collection

    is_finite = np.isfinite(site_map.percent)
    percent = site_map.percent[is_finite]
    centres = positions[site_map.sites[is_finite]]
    add_discs(traps, 0.4 * pitch, facecolors=MAP_GREY)
    coloured = add_discs(centres, 0.95 * pitch, cmap=site_map.colours, edgecolors="#999999", linewidths=0.2)
    coloured.set(array=percent, clim=(0, max(percent.max(initial=0), 1e-3)))
    axes.figure.colorbar(coloured, ax=axes, shrink=0.8)
    if len(site_map.marked):
        axes.scatter(*positions[np.asarray(site_map.marked)].T, **RING_STYLE)


# The plots. The only user text in them is the name of a tag or a target.

BLUE = "#2166ac"
ORANGE = "#e08214"
GREY = "#777777"
MIN_CLOCK_AXIS_S = 600
MAX_POINTS = 2000
HISTOGRAM_BLOCKS = 6
MAX_CURVES = 6


@cache_open_logs()
def figures(data: Data) -> dict[str, Figure]:
    """Return every plot that these cycles support, by name, as matplotlib figures.

    With two species, `survival`, `sites` and `detection` are drawn for each, as in `sites-1` and `sites-2`.
    """
    return draw_plots(GroupAnalysis(data))


def draw_plots(analysis: GroupAnalysis) -> dict[str, Figure]:
    """Return the plots of `figures` for an existing `GroupAnalysis`."""
    if not len(analysis.data):
        return {}
    figures_by_name = {}
    for name, plot in PLOTS.items():
        for species_id, view in enumerate(
            analysis.species_analyses if plot.is_per_species else [analysis], 1
        ):
            if (figure := plot.draw(view)) is not None:
                figures_by_name[name if view is analysis else f"{name}-{species_id}"] = figure
                if view.data.species_name:
                    figure.suptitle(view.data.species_name, fontweight="bold")
    return figures_by_name


def get_caption(name: str) -> str:
    """Return the caption of the plot `name` from `draw_plots`."""
    return PLOTS[name.partition("-")[0]].caption


def _plot_survival(analysis: GroupAnalysis) -> Figure | None:
    data = analysis.data
    query = analysis.question
    try:
        overall = query.compute_survival(data)
        by_site = replace(query, by=None).compute_survival(data, per_site=True)
    except NothingMeasured:
        return None
    figure, (left, right) = _create_panels(2)
    tag = overall.columns[0]
    # Where each image of a shot has its own value of the tag, all lie on one curve.
    is_one_curve = overall[tag].is_unique
    if is_one_curve:
        curves = [(0, overall)]
    else:
        curves = list(overall.groupby("measurement"))[:MAX_CURVES]
    for measurement_index, curve in curves:
        values, errors = _to_error_bars(100 * curve[["survival", "low", "high"]].to_numpy())
        x_values = _escape_tag_values(curve[tag])
        left.errorbar(x_values, values, errors, fmt="o", capsize=3, label=f"measurement {measurement_index}")
    has_marks = _mark_threshold_changes(left, pd.concat([curve for _, curve in curves]), tag)
    if analysis.lifetime and tag in data.tags and not query.corrected:
        _draw_decay_curve(
            left, data, tag, analysis.lifetime, "lifetime" if analysis.is_decay_vacuum_loss else "decay time"
        )
    if len(curves) > 1 or analysis.lifetime or has_marks:
        left.legend(frameon=False)
    left.set_xlabel(tag, parse_math=False)
    left.set(ylabel="survival (%)", title=query.format_text())
    left.title.set_fontsize("small")
    if tag == "measurement":
        left.locator_params("x", integer=True, min_n_ticks=1)
    first = by_site[by_site["measurement"] == by_site["measurement"].min()]
    sites = first["site"].to_numpy()
    percent = 100 * first["survival"].to_numpy()
    if len(sites):
        draw_site_map(right, data.runs[0], SiteMap("survival (%)", sites, percent, "viridis"))
    else:
        right.set_axis_off()
        left.set_ylim(0, 100)
    return figure


def _escape_tag_values(values: pd.Series) -> list[Any]:
    """Escape $ in target names, which matplotlib would parse as a formula."""
    return [value.replace("$", r"\$") if isinstance(value, str) else value for value in values]


def _mark_threshold_changes(axes: Axes, table: pd.DataFrame, tag: str) -> bool:
    """Mark the refitted and the unresolved rows of the survival `table`. Return whether it has any."""
    refitted = table[table["refitted"] > 0]
    unresolved = table[(table["unresolved"] > 0) & (table["shots"] == 0)]
    if len(refitted):
        style: dict[str, Any] = {"color": GREY, "fillstyle": "none", "markersize": 11}
        x_values = _escape_tag_values(refitted[tag])
        axes.plot(x_values, 100 * refitted["survival"], "s", label="thresholds refitted", **style)
    for index, value in enumerate(_escape_tag_values(unresolved[tag])):
        label = None if index else "peaks overlap: no value"
        axes.axvline(value, color=GREY, linestyle=":", label=label)
    return bool(len(refitted) or len(unresolved))


def _draw_decay_curve(axes: Axes, data: Data, tag: str, fit: LifetimeFit, name: str) -> None:
    held_s = data.measurements[data.measurements["measurement"] == 0].groupby(tag)["held_s"].mean().dropna()
    if len(held_s) > 1:
        values = np.linspace(held_s.index[0], held_s.index[-1], 100)
        curve = fit.start.value * np.exp(-np.interp(values, held_s.index, held_s) / fit.lifetime.value)
        axes.plot(values, 100 * curve, color=GREY, label=f"{name} {fit.format_text()}")


def _plot_rounds(analysis: GroupAnalysis) -> Figure | None:
    summary = analysis.data.summary
    if not summary.filling_by_round:
        return None
    figure, (left, right) = _create_panels(2)
    round_indices = range(len(summary.filling_by_round))
    empty = [filling.to_complement() for filling in summary.filling_by_round]
    _draw_points(left, round_indices, [estimate.scale_by(100) for estimate in empty])
    # A log axis cannot show a round that left no site empty.
    if all(estimate.value > 0 for estimate in empty):
        _set_log_scale(left)
    left.set(ylabel="target sites empty (%)")
    _draw_points(right, round_indices, [estimate.scale_by(100) for estimate in summary.defect_free_by_round])
    right.set(ylabel="looks defect-free (%)", ylim=(-3, 103))
    for axes in (left, right):
        axes.set(xlabel="rounds of moves", xticks=round_indices[:: 1 + len(round_indices) // 12])
    return figure


def _plot_losses(analysis: GroupAnalysis) -> Figure | None:
    if not analysis.fits:
        return None
    figure, panels = _create_panels(len(analysis.fits) + bool(analysis.options))
    for axes, view, fit in zip(panels, analysis.species_analyses, analysis.fits, strict=False):
        _draw_bars(
            axes,
            fit.mask_undetermined().atoms_per_cycle,
            f"{view.data.species_name} atoms lost in a cycle".strip(),
        )
    if analysis.options:
        failing = {option.name: option.intact.to_complement().scale_by(100) for option in analysis.options}
        colours = [GREY, *(ORANGE if option.is_best_case else BLUE for option in analysis.options[1:])]
        _draw_bars(panels[-1], failing, "predicted arrays not intact (%)", colours)
    return figure


def _plot_sites(analysis: GroupAnalysis) -> Figure:
    table = analysis.data.sites
    run = analysis.data.runs[0]
    sites = table["site"].to_numpy()
    is_flagged = table["flag"] != ""
    target_mask = table["target"]
    loading, empty = (
        100 * site_map.to_numpy()
        for site_map in (table["loading"], (1 - table["filling"]).where(target_mask))
    )
    maps = [
        SiteMap("loading (%)", sites, loading, "viridis", sites[is_flagged], Layout.LOADING),
        SiteMap("empty at the end (%)", sites, empty, "Blues", sites[is_flagged & target_mask]),
    ]
    if analysis.fit:
        lossy = [np.ravel_multi_index(site, run.traps.shape) for site in analysis.fit.lossy_sites]
        lost = 100 * analysis.fit.loss_map.ravel()[sites]
        maps.append(SiteMap("lost between images (%)", sites, lost, "Blues", lossy))
    maps = [site_map for site_map in maps if np.isfinite(site_map.percent).any()]
    figure, panels = _create_panels(max(1, len(maps)))
    for axes, site_map in zip(panels, maps, strict=False):
        draw_site_map(axes, run, site_map)
    return figure


def _plot_drift(analysis: GroupAnalysis) -> Figure | None:
    series = dict(analysis.trends)
    if len(series["when"]) < 2:
        return None
    times, unit = _build_time_axis(series["when"], has_timestamps="loading" in series)
    series_name = "loading" if "loading" in series else "filling"
    by_species = {
        view.data.species_name: f"{series_name} {view.data.species_name}"
        for view in analysis.species_analyses
    }
    series |= {
        by_species[view.data.species_name]: view.trends[series_name] for view in analysis.species_analyses
    }
    all_panels = {
        "defect-free (%)": {"": "defect_free"},
        f"{series_name} (%)": by_species,
        "shift (px)": {"rows": "row_shift_px", "columns": "column_shift_px"},
        "signal": {"atom": "bright_signal", "empty": "dark_signal"},
    }
    available_panels = {
        label: lines
        for label, lines in all_panels.items()
        if all(
            np.isfinite([estimate.value for estimate in series.get(key, [])]).any() for key in lines.values()
        )
    }
    figure, panels = _create_panels(2, rows=(len(available_panels) + 1) // 2)
    for axes, (label, lines) in zip(panels, available_panels.items(), strict=False):
        for (name, key), colour in zip(lines.items(), (BLUE, ORANGE), strict=False):
            value, low, high = np.array(series[key]).T * (100 if "%" in label else 1)
            axes.plot(times, value, ".-", color=colour, label=name)
            axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.set(ylabel=label, xlabel=unit)
        if isinstance(times[0], datetime):
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        if len(lines) > 1:
            axes.legend(frameon=False)
    for axes in panels[len(available_panels) :]:
        axes.remove()
    return figure


def _build_time_axis(time_bins: list[Estimate], has_timestamps: bool) -> tuple[list[Any], str]:
    if not has_timestamps:
        return [time_bin.value for time_bin in time_bins], "shot"
    if time_bins[-1].high - time_bins[0].low < MIN_CLOCK_AXIS_S:
        return [time_bin.value - time_bins[0].low for time_bin in time_bins], "seconds from the start"
    return [datetime.fromtimestamp(time_bin.value) for time_bin in time_bins], "local time"


def _plot_detection(analysis: GroupAnalysis) -> Figure | None:
    run, rows = max(analysis.data.parts, key=lambda part: len(part[1]))
    if run.lab is None:
        return None
    round_rows = run.get_round_rows(rows)
    blocks = run.split_into_blocks(round_rows[run.rounds["good"].to_numpy()[round_rows]])
    if not blocks:
        return None
    sample = np.concatenate(blocks[:: -(-len(blocks) // HISTOGRAM_BLOCKS)])
    signal = read_signals(run, sample)[:, run.traps]
    full = read_detections(run, sample)[:, run.traps]
    edges = np.histogram_bin_edges(signal[np.isfinite(signal)].astype(float), 120)
    figure, panels = _create_panels(2 if analysis.fit else 1)
    for signals, colour, name in (
        (signal[~full], GREY, "read empty"),
        (signal[full], BLUE, "read full"),
    ):
        panels[0].stairs(
            np.histogram(signals, edges)[0], edges, fill=True, alpha=0.7, color=colour, label=name
        )
    panels[0].set(xlabel="signal", ylabel="readings")
    _set_log_scale(panels[0])
    panels[0].legend(frameon=False)
    if analysis.fit:
        bounds = {
            "empty site\nthen reads full": analysis.fit.appeared,
            "untouched atom\nthen reads empty": analysis.fit.vanished,
        }
        _draw_bars(
            panels[1],
            {name: estimate.scale_by(100) for name, estimate in bounds.items()},
            "share of readings (%)",
        )
    return figure


def _plot_timing(analysis: GroupAnalysis) -> Figure | None:
    budget = analysis.data.summary.budget_ms
    if not budget or np.isnan(budget["moves"].value):
        return None
    moved = analysis.data.rounds[analysis.data.rounds["played_us"] > 0]
    sample = moved.sample(min(len(moved), MAX_POINTS), random_state=0)
    figure, (left, centre, right) = _create_panels(3)
    left.plot(
        sample["nominal_us"] / 1e3, sample["played_us"] / 1e3, ".", color=BLUE, alpha=0.4, rasterized=True
    )
    left.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    left.set(xlabel="planned T (ms)", ylabel="played (ms)")
    _draw_bars(
        centre,
        {name: estimate for name, estimate in budget.items() if not name.startswith("host")},
        "ms on the timeline",
    )
    host = {
        name.removeprefix("host: "): estimate for name, estimate in budget.items() if name.startswith("host")
    }
    _draw_bars(right, host, "ms on the host")
    return figure


def _create_panels(columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10 if columns > 1 else 5.5, 0.4 + 2.7 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _set_log_scale(axes: Axes) -> None:
    """Use a log y axis with decimal labels: powers of ten load matplotlib's formula parser, which is slow."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    low, high = axes.get_ylim()
    if high > 30 * low:
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
        axes.yaxis.set_minor_formatter("{x:g}")


def _to_error_bars(estimates: Sequence[Estimate] | Floats) -> tuple[Floats, Floats]:
    value, low, high = np.array(estimates).T
    return value, np.nan_to_num(np.abs([value - low, high - value]), posinf=0)


def _draw_points(axes: Axes, x: Sequence[int], estimates: Sequence[Estimate]) -> None:
    axes.errorbar(x, *_to_error_bars(estimates), fmt="o-", color=BLUE, capsize=3)


def _draw_bars(axes: Axes, estimates: dict[str, Estimate], label: str, colours: Any = BLUE) -> None:
    """Draw a bar and an interval for each estimate. One whose value is NaN has only its interval."""
    values, lows, highs = np.array(list(estimates.values())).T
    axes.barh(
        [
            name.removeprefix("slower moves, ").replace(" and ", "\nand ").replace(" for ", "\nfor ")
            for name in estimates
        ],
        np.nan_to_num(values),
        color=colours,
    )
    half_widths = np.nan_to_num(highs - lows, posinf=0) / 2
    axes.errorbar(
        lows + half_widths, range(len(estimates)), xerr=half_widths, fmt="none", color="k", capsize=3
    )
    axes.set(xlabel=label, xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.invert_yaxis()


class _Plot(NamedTuple):
    draw: Callable[[GroupAnalysis], Figure | None]
    caption: str
    # With two species it is drawn for each, as NAME-1 and NAME-2.
    is_per_species: bool = False


PLOTS = {
    "survival": _Plot(
        _plot_survival,
        "The share of the atoms on the target that a science image showed again. The map is of "
        "the first science image of all shots.",
        is_per_species=True,
    ),
    "rounds": _Plot(_plot_rounds, "After each round. A cycle that ended early counts as it ended."),
    "losses": _Plot(
        _plot_losses,
        "The loss budget, and what the fitted losses predict for other settings. A loss that is not "
        "determined has only its interval. Orange is a best case.",
    ),
    "sites": _Plot(
        _plot_sites,
        "By site. Red rings mark traps that differ from the rest by more than chance. Grey sites are outside "
        "the target, or held too few atoms to tell.",
        is_per_species=True,
    ),
    "drift": _Plot(
        _plot_drift,
        "Against time. Bands are 95 % intervals for rates, and the range for shifts and signals.",
    ),
    "detection": _Plot(
        _plot_detection,
        "Signals of a sample of images, and how often the next image disagreed with the plan. "
        "These rates include real losses and failed captures, so they bound the detection errors from above.",
        is_per_species=True,
    ),
    "timing": _Plot(_plot_timing, "Planned against played time, and the latency budget of a first round."),
}
