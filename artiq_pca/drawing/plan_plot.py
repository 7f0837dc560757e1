"""Plot a plan as a figure or as an animation."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from PIL import Image

from artiq_pca.array_types import Floats, Ints
from artiq_pca.drawing.site_states import (
    EMPTY,
    EXCESS,
    PLACED,
    RESERVOIR,
    VACANCY,
    WRONG_SPECIES,
    compute_site_states,
    describe_state,
    format_filled_count,
    get_species_labels,
)
from artiq_pca.drawing.timed_steps import iter_timed_steps
from artiq_pca.lab import Lab
from artiq_pca.lab.motion import CONSTANT_SPEED
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.planning.plan import Plan

# The scene: a plan, with the lab's names, colours, layouts and sizes.

# Okabe and Ito's palette, which is distinguishable with any type of colour vision.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
PINK = "#cc79a7"
VERMILION = "#d55e00"
BLACK = "#222222"
SPECIES_COLOURS = (BLUE, ORANGE)
RESERVOIR_COLOURS = ("#9ccbe6", "#f6d896")
# An array is a strip if it is this many pitches long, and its width is at most this fraction of that.
STRIP_PITCHES = 24
STRIP_FRACTION = 0.1


class PlotStyle(NamedTuple):
    """A disc: its colour, its diameter in pitches, and the colour of its edge."""

    colour: str
    diameter: float
    edge: str = "none"


class PlanScene:
    """`plan` with a timing in microseconds. `lab` provides the species names and a chain's sorted layout.

    `rf_trap_mask` marks the sites whose traps are RF tones, which move from `before_um` to `after_um`. A
    strip, such as a chain, is always drawn horizontally. `is_transposed` is true if that swaps x and y.
    """

    def __init__(self, plan: Plan, t1_us: float, t2_us: float, motion: str, lab: Lab | None) -> None:
        self.plan = plan
        self.pitch_um = plan.geometry.pitch_um
        all_species = lab.setup.species if lab else ()
        names = [species.name for species in all_species]
        self.names = get_species_labels(plan.target_species, plan.initial_species, names)
        self.before_um = plan.geometry.positions_um
        self.after_um = self.before_um.copy()
        self.rf_trap_mask = np.zeros(plan.shape, bool)
        for species in all_species:
            source = species.trap_source
            if source.needs_rf:
                self.rf_trap_mask |= source.trap_mask
                self.after_um[source.trap_mask] = source.get_positions_um(Layout.SORTED)[source.trap_mask]
        self.has_rf_traps = bool(self.rf_trap_mask.any())
        layouts_um = (self.before_um, self.after_um) if self.has_rf_traps else None
        self.steps = list(iter_timed_steps(plan, t1_us, t2_us, motion, layouts_um))
        self.total_us = max((step.end_us for step in self.steps), default=0.0)
        spans = np.ptp(plan.geometry.points_um, axis=0) / self.pitch_um
        self.is_strip = spans.max() >= STRIP_PITCHES and spans.min() <= STRIP_FRACTION * spans.max()
        self.is_transposed = self.is_strip and spans[0] > spans[1]

    @property
    def aod_colours(self) -> tuple[str, ...]:
        """The colour of each AOD that the plan uses. With two species, these avoid the species' colours."""
        colours = (GREEN, PINK, BLACK, "#999999") if self.names else (ORANGE, GREEN, PINK, BLACK)
        return colours[: self.plan.aods]

    @property
    def styles(self) -> dict[int, PlotStyle]:
        """The style of each state of `compute_site_states` that this plan can show."""
        if not self.names:
            category_styles = {
                PLACED: PlotStyle(BLUE, 0.72),
                RESERVOIR: PlotStyle("#8f8f8f", 0.72),
                EXCESS: PlotStyle(VERMILION, 0.72),
            }
            state_styles = {2 * category: style for category, style in category_styles.items()} | {
                2 * VACANCY: PlotStyle("white", 0.5, BLUE)
            }
        else:
            state_styles = {}
            for species_index, (colour, reservoir_colour) in enumerate(
                zip(SPECIES_COLOURS, RESERVOIR_COLOURS, strict=True)
            ):
                category_styles = {
                    PLACED: PlotStyle(colour, 0.72),
                    RESERVOIR: PlotStyle(reservoir_colour, 0.62),
                    VACANCY: PlotStyle("white", 0.5, colour),
                }
                category_styles |= {
                    WRONG_SPECIES: PlotStyle(colour, 0.62, BLACK),
                    EXCESS: PlotStyle(reservoir_colour, 0.62, BLACK),
                }
                state_styles |= {
                    2 * category + species_index: style for category, style in category_styles.items()
                }
        state_styles = {
            state: style
            for state, style in state_styles.items()
            if state // 2 != EXCESS or self.plan.clear.any()
        }
        return state_styles | {2 * EMPTY: PlotStyle("#dcdcdc", 0.24)}

    @property
    def corners_um(self) -> Floats:
        """The minimum and maximum page coordinates to show, which cover the range of the tweezers."""
        return self.to_page_coordinates(
            self.plan.geometry.range_um.T + 0.4 * self.pitch_um * np.array([[-1], [1]])
        )

    @property
    def span_pitches(self) -> Floats:
        """The width and the height of a panel, in distances between the two closest traps."""
        return np.ptp(self.corners_um, axis=0) / self.pitch_um

    @property
    def panel_inches(self) -> tuple[float, float]:
        """The width and the height of one panel: larger for a large array, and with a minimum size."""
        width, height = self.span_pitches / self.span_pitches.max()
        if self.is_strip:
            return 11.0, 11.0 * height
        max_inches = min(max(4.0, self.span_pitches.max() / 16), 9.0)
        return max(max_inches * width, 3.0), max(max_inches * height, 1.2)

    def to_page_coordinates(self, positions_um: Floats) -> Floats:
        """Convert [y, x], along the last axis, to [horizontal, vertical] page coordinates."""
        if self.is_transposed:
            return positions_um
        return positions_um[..., ::-1]


# The array on one matplotlib axes. Figures are made without pyplot, so they need no display.

TARGET_BACKGROUND = "#dcecf7"
SHARED_BACKGROUND = "#ececec"


class ArrayPanel:
    """Traps on a shaded target. y increases downwards, so row 0 is at the top, as in a grid file.

    `is_sorted` selects in which of a chain's two layouts the target is shaded.
    """

    def __init__(self, axes: Axes, scene: PlanScene, is_sorted: bool) -> None:
        self.axes = axes
        self._scene = scene
        (left, top), (right, bottom) = scene.corners_um
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        _label_axes(axes, scene)
        if scene.is_strip:
            axes.yaxis.set_visible(False)
        background = self.create_discs(
            PlotStyle(SHARED_BACKGROUND if scene.names else TARGET_BACKGROUND, 1.42)
        )
        self.set_disc_positions(
            background, (scene.after_um if is_sorted else scene.before_um)[scene.plan.target]
        )
        self._sites = {state: self.create_discs(style) for state, style in scene.styles.items()}

    def create_discs(self, style: PlotStyle) -> EllipseCollection:
        """Add an empty collection of discs in the style `style`, and return it."""
        size_um = style.diameter * self._scene.pitch_um
        pitch_points = 72 * self._scene.panel_inches[0] / self._scene.span_pitches[0]
        discs = EllipseCollection(
            size_um,
            size_um,
            0,
            units="xy",
            offsets=np.empty((0, 2)),
            offset_transform=self.axes.transData,
            facecolors=style.colour,
            edgecolors=style.edge,
            linewidths=min(1.2, 0.12 * pitch_points) if self._scene.names else min(0.6, 0.07 * pitch_points),
        )
        self.axes.add_collection(discs, autolim=False)
        return discs

    def set_disc_positions(self, discs: EllipseCollection, positions_um: Floats) -> EllipseCollection:
        """Move `discs` to the [y, x] `positions_um`, and return them."""
        discs.set_offsets(self._scene.to_page_coordinates(positions_um))
        discs.set_visible(len(positions_um) > 0)  # with no offsets, matplotlib draws one disc at the origin
        return discs

    def draw_atoms(self, atoms: Ints, is_sorted: bool) -> list[EllipseCollection]:
        """Draw the traps with the species in `atoms`, and return the artists that changed.

        With `is_sorted`, a chain's sites are in its sorted layout, and its empty tones are disabled.
        """
        scene = self._scene
        plan = self._scene.plan
        traps = plan.traps & ~(scene.rf_trap_mask & is_sorted)
        states = compute_site_states(atoms, plan.target_species, traps, plan.clear)
        positions_um = scene.after_um if is_sorted else scene.before_um
        return [
            self.set_disc_positions(discs, positions_um[states == state])
            for state, discs in self._sites.items()
        ]


def _label_axes(axes: Axes, scene: PlanScene) -> None:
    """Label a full grid with row and column indices, and other traps, including a chain's, in micrometres."""
    geometry = scene.plan.geometry
    page_axes = (axes.xaxis, axes.yaxis) if scene.is_transposed else (axes.yaxis, axes.xaxis)
    is_numbered = geometry.is_full_grid and not scene.has_rf_traps
    for axis, page_axis in enumerate(page_axes):
        page_axis.set_label_text(("row", "column")[axis] if is_numbered else f"{'yx'[axis]} (um)")
        if is_numbered:
            lines_um = geometry.lines_um[axis]
            ticks = MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]).tick_values(0, len(lines_um))
            indices = [int(tick) for tick in ticks if 0 <= tick < len(lines_um)]
            page_axis.set_ticks(lines_um[indices], list(map(str, indices)))


def build_site_legend(scene: PlanScene) -> list[Line2D]:
    """Return a legend entry for each site state."""
    entries = {
        describe_state(state, scene.names): style
        for state, style in scene.styles.items()
        if state // 2 != WRONG_SPECIES
    }
    plan = scene.plan
    if (
        compute_site_states(plan.initial_species, plan.target_species, plan.traps, plan.clear) // 2
        == WRONG_SPECIES
    ).any():
        entries[describe_state(2 * WRONG_SPECIES, scene.names)] = PlotStyle("none", 0.72, BLACK)
    return [create_legend_entry(label, style) for label, style in entries.items()]


def add_legend(figure: Figure, entries: list[Line2D], max_columns: int) -> float:
    """Add a legend at the bottom of `figure`. Return the height to reserve for it, in inches."""
    rows = -(-len(entries) // max_columns)
    spacing = {"columnspacing": 1.2, "handletextpad": 0.2}
    figure.legend(
        handles=entries, loc="lower center", ncols=-(-len(entries) // rows), frameon=False, **spacing
    )
    return 0.2 + 0.21 * rows


def create_legend_entry(label: str, style: PlotStyle) -> Line2D:
    """Return a legend entry with a disc in the style `style`."""
    return Line2D(
        [], [], ls="", marker="o", ms=11 * style.diameter, mfc=style.colour, mec=style.edge, label=label
    )


# A plan as an animated GIF.

FRAME_MS = 50
PAUSE_MS = 1200
FRAMES_PER_SITE = 3
MIN_CHAIN_FRAMES = 40
MAX_FRAMES = 400
# Pillow holds every frame until it writes the file.
MAX_PIXELS = 10**8


class _FrameState(NamedTuple):
    """One animation frame: the trapped species per site, and each held atom's [y, x], AOD and species."""

    caption: str
    trapped: Ints
    is_sorted: bool
    held_um: Floats = np.empty((0, 2))
    aods: Ints = np.empty(0, int)
    species: Ints = np.empty(0, int)


class _Tweezers:
    """The held atoms. Each is a disc in its AOD's colour, or with two species a ring around the atom."""

    def __init__(self, panel: ArrayPanel, scene: PlanScene) -> None:
        self._panel = panel
        styles = [PlotStyle(colour, 1.0 if scene.names else 0.9) for colour in scene.aod_colours]
        if len(styles) > 1:
            labels = [f"held by AOD {aod + 1}" for aod in range(len(styles))]
        else:
            labels = ["moving atom"]
        self.entries = list(map(create_legend_entry, labels, styles))
        self._by_aod = [panel.create_discs(style) for style in styles]
        self._by_species = [
            panel.create_discs(PlotStyle(colour, 0.66)) for colour in SPECIES_COLOURS if scene.names
        ]

    def update_artists(self, frame_state: _FrameState) -> Iterator[EllipseCollection]:
        """Position the held atoms as in `frame_state`, and yield the artists to draw."""
        for keys, collections in (
            (frame_state.aods, self._by_aod),
            (frame_state.species - 1, self._by_species),
        ):
            for key, discs in enumerate(collections):
                yield self._panel.set_disc_positions(discs, frame_state.held_um[keys == key])


def save_animation(
    plan: Plan,
    file: Path | BinaryIO,
    t1_us: float = 35.0,
    t2_us: float = 30.0,
    motion: str = CONSTANT_SPEED,
    lab: Lab | None = None,
) -> None:
    """Write `plan` to `file` as an animated GIF.

    Frames are evenly spaced in plan time, so a long plan skips short moves. Several AODs move concurrently,
    as in the plan's timetable. `lab` provides the species names and a chain's sorted layout.
    """
    scene = PlanScene(plan, t1_us, t2_us, motion, lab)
    width, height = scene.panel_inches
    figure = Figure(dpi=90)
    canvas = FigureCanvasAgg(figure)
    panel = ArrayPanel(figure.subplots(), scene, is_sorted=True)
    tweezers = _Tweezers(panel, scene)
    title = panel.axes.set_title("Start")
    legend_inches = add_legend(
        figure, [*build_site_legend(scene), *tweezers.entries], 6 if scene.is_strip else 3
    )
    figure.set_size_inches(max(width, 4.6 if scene.names else 4) + 0.8, height + 1.0 + legend_inches)
    legend_fraction = legend_inches / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, legend_fraction, 1, 0.98 - legend_fraction))

    def update_frame_artists(frame_state: _FrameState) -> list[EllipseCollection]:
        return [
            *panel.draw_atoms(frame_state.trapped, frame_state.is_sorted),
            *tweezers.update_artists(frame_state),
        ]

    for discs in update_frame_artists(_FrameState("", plan.initial_species, False)):
        discs.set_visible(False)
    canvas.draw()
    figure.set_layout_engine("none")  # keep the title's space, but exclude it from the background
    title.set_text("")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    max_frames = min(MAX_FRAMES, int(MAX_PIXELS / figure.bbox.width / figure.bbox.height))
    palette = None
    frames = []
    for frame_state in _iter_frame_states(scene, max(t2_us / FRAMES_PER_SITE, scene.total_us / max_frames)):
        canvas.restore_region(background)
        title.set_text(f"{plan.planner}: {frame_state.caption}")
        for artist in (*update_frame_artists(frame_state), title):
            figure.draw_artist(artist)
        frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        # One palette for all frames lets the file store only what changes. The legend shows every colour.
        palette = palette or frame.quantize(128, Image.Quantize.FASTOCTREE)
        frames.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    durations = [PAUSE_MS, *[FRAME_MS] * (len(frames) - 2), PAUSE_MS]
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _iter_frame_states(scene: PlanScene, interval_us: float) -> Iterator[_FrameState]:
    plan = scene.plan
    steps = scene.steps
    if scene.has_rf_traps:  # a chain's one sweep passes many sites in each t2
        interval_us = min(interval_us, scene.total_us / MIN_CHAIN_FRAMES) or interval_us
    starts_us, ends_us = np.array([(step.start_us, step.end_us) for step in steps]).reshape(-1, 2).T
    # An atom leaves its trap as its capture starts, and returns as its release ends. Steps of zero
    # duration, or that meet at one site, keep the order of the move table.
    transfer_times_us = np.where([step.op == "capture" for step in steps], starts_us, ends_us)
    pending = list(np.argsort(transfer_times_us, kind="stable")[::-1])
    trapped = plan.initial_species.copy()
    yield _FrameState("start", trapped, False)
    for now_us in np.arange(interval_us / 2, scene.total_us, interval_us):
        # `trapped` includes every transfer up to `now_us`; `pending` has the others, the next one last.
        while pending and transfer_times_us[pending[-1]] <= now_us:
            step = steps[pending.pop()]
            trapped.flat[step.sites] = 0 if step.op == "capture" else step.site_species
        active = [steps[index] for index in np.flatnonzero((starts_us <= now_us) & (now_us < ends_us))]
        if active:
            yield _FrameState(
                f"{now_us / 1e3:.2f} ms" + ("" if scene.has_rf_traps else f", {active[-1].stage}"),
                trapped,
                True,
                np.concatenate([step.interpolate_positions(now_us) for step in active]),
                np.concatenate([np.full(len(step.species), step.aod) for step in active]),
                np.concatenate([step.species for step in active]),
            )
    yield _FrameState(f"done in {scene.total_us / 1e3:.2f} ms", plan.final_species, True)


# A plan as one figure: before, the paths, and after.


def draw_plan(
    plan: Plan, t1_us: float = 35.0, t2_us: float = 30.0, motion: str = CONSTANT_SPEED, lab: Lab | None = None
) -> Figure:
    """Return a figure of `plan`. `lab` provides the species names and a chain's sorted layout.

    Paths end in a dot. They are coloured by time, or by AOD if there are several, whose timetable is then
    drawn below. The paths of a chain, or any long strip of traps, are drawn against time.
    """
    scene = PlanScene(plan, t1_us, t2_us, motion, lab)
    figure, (before, moves, after) = (_create_strip_figure if scene.is_strip else _create_array_figure)(scene)
    for axes, title, atoms in (
        (before, "Before", plan.initial_species),
        (after, "After", plan.final_species),
    ):
        ArrayPanel(axes, scene, axes is after).draw_atoms(atoms, axes is after)
        axes.set_title(f"{title}: {format_filled_count(atoms, plan.target_species, ' of ')} sites")
    moves.set_title(f"{plan.planner or 'Moves'}: {scene.total_us / 1e3:.2f} ms")
    if scene.is_strip:
        before.set_xlabel("")
    else:
        after.set_ylabel("")
    entries = build_site_legend(scene)
    if scene.is_strip and any(step.stage == "drop" for step in scene.steps):
        entries.append(Line2D([], [], ls="", marker="x", color=BLACK, label="dropped"))
    legend_inches = add_legend(figure, entries, 5)
    figure.set_figheight(figure.get_figheight() + legend_inches)
    legend_fraction = legend_inches / figure.get_figheight()
    figure.set_layout_engine(
        "constrained" if scene.is_strip else "compressed", rect=(0, legend_fraction, 1, 1 - legend_fraction)
    )
    return figure


def _create_array_figure(scene: PlanScene) -> tuple[Figure, list[Axes]]:
    (width, height) = scene.panel_inches
    has_timetable = scene.plan.aods > 1
    if has_timetable:
        heights = [height, 0.25 * scene.plan.aods]
    else:
        heights = [height]
    figure = Figure(figsize=(3 * width + 1, sum(heights) + 0.8 * len(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)
    panels = [figure.add_subplot(grid[0, column]) for column in range(3)]
    for discs in ArrayPanel(panels[1], scene, is_sorted=True).draw_atoms(
        scene.plan.initial_species, is_sorted=False
    ):
        discs.set_visible(False)
    lines = _draw_paths(panels[1], scene, min(1.6, 8 * max(width, height) / float(scene.span_pitches.max())))
    panels[1].set_ylabel("")
    for axes in panels[1:]:
        axes.tick_params(labelleft=False)
    if has_timetable:
        _draw_timetable(figure.add_subplot(grid[1, :]), scene)
    else:
        figure.colorbar(lines, ax=panels[2], label="time of each move (ms)")
    return figure, panels


def _create_strip_figure(scene: PlanScene) -> tuple[Figure, list[Axes]]:
    width, height = scene.panel_inches
    figure = Figure(figsize=(width + 0.8, 2 * height + 4.2), layout="constrained")
    panels = list(figure.subplots(3, 1, sharex=True, height_ratios=[height, 2.4, height]))
    _draw_against_time(panels[1], scene)
    return figure, panels


def _draw_paths(axes: Axes, scene: PlanScene, width: float) -> LineCollection:
    """Draw each sweep as a line of `width` points, and a dot where an atom is released."""
    total_us = scene.total_us or 1.0
    by_aod = scene.plan.aods > 1
    paths = []
    path_colours = []
    ends = []
    end_colours = []
    offset_um = 0.0
    for step in scene.steps:
        moved = (step.held_from != step.held_to).any(axis=1)
        colour_value = scene.aod_colours[step.aod] if by_aod else step.start_us / 1e3
        if moved.any():
            # Offset each path by its time, so that paths on the same lattice line do not hide each other.
            offset_um = 0.5 * scene.pitch_um * (step.start_us / total_us - 0.5)
        paths += list(
            scene.to_page_coordinates(np.stack([step.held_from, step.held_to], axis=1)[moved]) + offset_um
        )
        path_colours += [colour_value] * moved.sum()
        ends += list(scene.to_page_coordinates(step.released) + offset_um)
        end_colours += [colour_value] * len(step.released)
    colormap_options: dict[str, Any] = (
        {} if by_aod else {"cmap": "viridis", "norm": Normalize(0, total_us / 1e3)}
    )
    colouring = {"colors": path_colours} if by_aod else {"array": np.array(path_colours), **colormap_options}
    lines = LineCollection(paths, linewidths=width, **colouring)
    axes.add_collection(lines, autolim=False)
    x, y = np.reshape(ends, (-1, 2)).T
    axes.scatter(x, y, (3 * width) ** 2, end_colours, linewidths=0, zorder=3, **colormap_options)
    return lines


def _draw_timetable(axes: Axes, scene: PlanScene) -> None:
    """Draw the intervals in which each AOD is busy, in the colour of its paths."""
    for aod, colour in enumerate(scene.aod_colours):
        busy = [
            (step.start_us / 1e3, (step.end_us - step.start_us) / 1e3)
            for step in scene.steps
            if step.aod == aod
        ]
        axes.broken_barh(busy, (aod - 0.35, 0.7), facecolors=colour, antialiased=False)
    aods = range(scene.plan.aods)
    axes.set_yticks(aods, [f"AOD {aod + 1}" for aod in aods])
    axes.set(xlabel="time (ms)", xlim=(0, scene.total_us / 1e3), ylim=(len(aods) - 0.5, -0.5))


def _draw_against_time(axes: Axes, scene: PlanScene) -> None:
    """Draw each held atom's position along the strip, with time increasing downwards."""
    paths = []
    colours = []
    for step in scene.steps:
        start, end = (
            scene.to_page_coordinates(positions)[:, 0] for positions in (step.held_from, step.held_to)
        )
        paths += [
            [(start_um, step.start_us / 1e3), (end_um, step.end_us / 1e3)]
            for start_um, end_um in zip(start, end, strict=True)
        ]
        by_aod = scene.plan.aods > 1 and not scene.names
        colours += [
            scene.aod_colours[step.aod] if by_aod else SPECIES_COLOURS[species_id - 1]
            for species_id in step.species
        ]
        if step.stage == "drop":
            drop_positions = scene.to_page_coordinates(step.released)[:, 0]
            axes.plot(
                drop_positions,
                np.full(len(drop_positions), step.end_us / 1e3),
                "x",
                color=BLACK,
                ms=5,
                clip_on=False,
            )
    axes.add_collection(LineCollection(paths, colors=colours, linewidths=1.0), autolim=False)
    axes.set(ylim=((scene.total_us or 1.0) / 1e3, 0), ylabel="time (ms)")
