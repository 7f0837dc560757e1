"""The PCA paper's plots, from our own simulations. Bars are standard deviations, as in the paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from artiq_pca.study import paper
from artiq_pca.study.paper import Reproduction
from artiq_pca.study.tasks import Result

BLUE = "#0072b2"
ORANGE = "#d55e00"
GREEN = "#009e73"
PURPLE = "#8e5fb0"
GREY = "#666666"
LABELS = {
    "captures": "captures C",
    "releases": "releases R",
    "moves": "moves M",
    "distance": "travel D (sites)",
    "time_ms": "time T (ms)",
}
STAGE_STYLES = {
    ("pca", "compression"): (BLUE, "o"),
    ("pca", "postprocess"): (ORANGE, "s"),
    ("two-pass", "balance"): (GREEN, "^"),
    ("two-pass", "sort"): (PURPLE, "v"),
}
PLANNER_STYLES = {"pca": (BLUE, "o"), "two-pass": (GREEN, "^")}
SIDE_COLOURS = {14: PURPLE, 22: BLUE, 32: ORANGE}
PUBLISHED_FIT_LINE = Line2D([], [], color=GREY, linestyle="--", label="the paper's fit")
SIMULATED_FIT_LINE = Line2D([], [], color=GREY, linewidth=1, label="our fit of the same form")


def draw_paper(reproduction: Reproduction) -> dict[str, Figure]:
    """Return the four figures, by the names under which they are saved."""
    return {
        "stages": _plot_stages(reproduction),
        "totals": _plot_totals(reproduction),
        "decay": _plot_decay(reproduction),
        "times": _plot_times(reproduction),
    }


def _plot_stages(reproduction: Reproduction) -> Figure:
    figure, panels = _create_scaling_panels(reproduction, "Each stage", ("captures", "releases", "distance"))
    for (reservoir, name), axes in panels.items():
        for (planner, stage), (colour, marker) in STAGE_STYLES.items():
            results = reproduction.scaling[planner, reservoir]
            sites = paper.get_site_counts(results)
            _draw_points(axes, sites, results, name, stage, color=colour, marker=marker)
            if (reservoir, stage, name) in paper.POWER_LAWS:
                fit = reproduction.fit_power_law(reservoir, stage, name)
                axes.plot(sites, fit.paper[0] * sites ** fit.paper[1], "--", color=colour)
                axes.plot(sites, fit.ours[0] * sites ** fit.ours[1], color=colour, linewidth=1)
    for axes in panels.values():
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1))
    legend_entries = [
        _create_legend_entry(f"{planner}: {stage}", *style)
        for (planner, stage), style in STAGE_STYLES.items()
    ]
    figure.legend(
        handles=[*legend_entries, PUBLISHED_FIT_LINE, SIMULATED_FIT_LINE],
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    return figure


def _plot_totals(reproduction: Reproduction) -> Figure:
    figure, panels = _create_scaling_panels(reproduction, "Whole plans", ("moves", "distance", "time_ms"))
    t1_us, t2_us = paper.TIMINGS_US[0]
    for (reservoir, name), axes in panels.items():
        for planner, (colour, marker) in PLANNER_STYLES.items():
            results = reproduction.scaling[planner, reservoir]
            sites = paper.get_site_counts(results)
            _draw_points(axes, sites, results, name, None, color=colour, marker=marker)
        weights = {
            "moves": {"captures": 0.5, "releases": 0.5},
            "distance": {"distance": 1.0},
            "time_ms": {"captures": t1_us / 1e3, "releases": t1_us / 1e3, "distance": t2_us / 1e3},
        }[name]
        terms = [
            weights.get(metric, 0) * coefficient * sites**power
            for (law_reservoir, _, metric), (coefficient, power) in paper.POWER_LAWS.items()
            if law_reservoir == reservoir
        ]
        axes.plot(sites, sum(terms), "--", color=BLUE)
    legend_entries = [_create_legend_entry(planner, *style) for planner, style in PLANNER_STYLES.items()]
    figure.legend(
        handles=[*legend_entries, PUBLISHED_FIT_LINE], loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _plot_decay(reproduction: Reproduction) -> Figure:
    figure = _create_figure(reproduction, "Against the size of the reservoir", 4.6)
    moves, distance, time = figure.subplots(1, 3, sharex=True)
    for side, colour in SIDE_COLOURS.items():
        results = reproduction.decay["pca", side]
        ratios = paper.get_reservoir_ratios(results)
        for axes, name in ((moves, "moves"), (distance, "distance")):
            _draw_points(axes, ratios, results, name, "postprocess", color=colour, marker="o")
            fit = reproduction.fit_exponential(side, name)
            axes.plot(ratios, paper.evaluate_decay_curve(ratios, *fit.paper), "--", color=colour)
            axes.plot(ratios, paper.evaluate_decay_curve(ratios, *fit.ours), color=colour, linewidth=1)
            axes.set(title="pca's postprocess", ylabel=LABELS[name])
        for planner, (_, marker) in PLANNER_STYLES.items():
            results = reproduction.decay[planner, side]
            _draw_points(time, ratios, results, "time_ms", None, color=colour, marker=marker)
    time.set(title="whole plans", ylabel=LABELS["time_ms"])
    for axes in (moves, distance, time):
        axes.set(xlabel="reservoir ratio r")
        _set_log_scale(axes)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1))
    legend_entries = [
        _create_legend_entry(f"N = {side**2}", colour, "s") for side, colour in SIDE_COLOURS.items()
    ]
    legend_entries += [
        _create_legend_entry(planner, GREY, marker) for planner, (_, marker) in PLANNER_STYLES.items()
    ]
    figure.legend(
        handles=[*legend_entries, PUBLISHED_FIT_LINE, SIMULATED_FIT_LINE],
        loc="outside lower center",
        ncols=7,
        frameon=False,
    )
    return figure


def _plot_times(reproduction: Reproduction) -> Figure:
    scheduled = reproduction.scheduled["pca", "minimal"][0].totals.loads
    figure = _create_figure(reproduction, "Times at N = 400", 7.0, f"; {scheduled:,} on four AODs")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    rows = np.arange(len(paper.PUBLISHED_MS))
    for timing, (axes, (t1_us, t2_us)) in enumerate(zip(panels, paper.TIMINGS_US, strict=True)):
        series = {"published": (GREY, [times[timing] or np.nan for times in paper.PUBLISHED_MS.values()])}
        for reservoir, colour in (("saturated", BLUE), ("minimal", ORANGE)):
            times = [
                reproduction.get_time_ms(*row, reservoir, timing) or np.nan for row in paper.PUBLISHED_MS
            ]
            array = reproduction.timed["pca", reservoir][0].task.describe_settings()["array"]
            series[f"ours, {reservoir} reservoir ({array})"] = colour, times
        for series_index, (label, (colour, values)) in enumerate(series.items()):
            bars = axes.barh(rows + 0.28 * (series_index - 1), values, 0.27, color=colour, label=label)
            axes.bar_label(bars, fmt="%.3g", padding=2, fontsize=8)
        axes.set(title=f"t1 = {t1_us:g} \N{MICRO SIGN}s, t2 = {t2_us:g} \N{MICRO SIGN}s", xlabel="time (ms)")
        axes.margins(x=0.08)
    panels[0].set_yticks(rows, [f"{planner}: {kind}" for planner, kind in paper.PUBLISHED_MS])
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _create_figure(reproduction: Reproduction, title: str, height: float, title_suffix: str = "") -> Figure:
    figure = Figure(figsize=(11, height), layout="constrained")
    figure.suptitle(
        f"{title} ({reproduction.timed['pca', 'minimal'][0].totals.loads:,} loads a point{title_suffix})"
    )
    return figure


def _create_scaling_panels(
    reproduction: Reproduction, title: str, names: Sequence[str]
) -> tuple[Figure, dict[tuple[str, str], Axes]]:
    """Create log-log panels against the site count: a row per reservoir, and a column per metric."""
    figure = _create_figure(reproduction, title, 7.2)
    panels = {}
    grid = figure.subplots(2, len(names), sharex=True, sharey="col")
    for reservoir, row in zip(paper.RESERVOIRS, grid, strict=True):
        for name, axes in zip(names, row, strict=True):
            axes.set(xscale="log", title=f"{reservoir} reservoir", ylabel=LABELS[name])
            axes.set_xticks([64, 128, 256, 512, 1024])
            axes.minorticks_off()
            axes.xaxis.set_major_formatter("{x:g}")
            _set_log_scale(axes)
            panels[reservoir, name] = axes
    for axes in grid[-1]:
        axes.set_xlabel("target sites N")
    return figure, panels


def _draw_points(
    axes: Axes, x: Any, results: Sequence[Result], name: str, stage: str | None, **style: Any
) -> None:
    means, deviations, _ = np.array([result.figure(name, stage) for result in results]).T
    means = np.where(means > 0, means, np.nan)  # a logarithmic axis cannot show 0
    axes.errorbar(x, means, deviations, linestyle="none", markersize=4, elinewidth=0.6, **style)


def _set_log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    axes.grid(alpha=0.25)


def _create_legend_entry(label: str, colour: str, marker: str) -> Line2D:
    return Line2D([], [], color=colour, marker=marker, linestyle="none", label=label)
