"""Labs and fixed plans for the RF tests, and measurements on a trace."""

from itertools import pairwise

import numpy as np

from artiq_pca import InvalidPlan, Plan, load_lab
from artiq_pca.planning.move_table import ALSO, CAPTURE, MOVES, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler

SIDE = 12
BACKENDS = ["ideal", "spectrum", "phaser", "urukul"]
FLATTENING = [[92.0, 1.0], [100.0, 0.7], [108.0, 0.95]]


def build_small_lab(backend="ideal", **changes):
    """Return a 12x12 lab. In `changes`, __ separates the parts of a key, as in timing__t1_us."""
    defaults = {"traps.rows": SIDE, "traps.columns": SIDE, "target.pattern": "6x6", "aod.hardware": "grid"}
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    return load_lab(changes=defaults | {"rf.backend": backend} | overrides)


def build_chain_lab(backend="ideal", **changes):
    """Return a chain lab with a target of three atoms and eight tones, 1 MHz and 3 um apart."""
    defaults = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 8, "target.pattern": "1x3"}
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    return load_lab(changes=defaults | {"rf.backend": backend, "aod.columns.step_mhz": 1.0} | overrides)


def build_step_rows(opcode, *pairs):
    return [(ALSO if index else opcode, MOVES, a, b) for index, (a, b) in enumerate(pairs)]


def build_plan(atoms, *steps, shape=(SIDE, SIDE)):
    empty_mask = np.zeros(shape, bool)
    initial = empty_mask.copy()
    initial[tuple(np.array(atoms, int).reshape(-1, 2).T)] = True
    move_table = np.array([row for rows in steps for row in rows], np.int16).reshape(-1, 4)
    return Plan(initial, empty_mask, empty_mask, ~empty_mask, move_table)


def build_bus_plan(columns, *waypoints, row=0):
    """Return a plan that sweeps one row's atoms along y, releasing one at each waypoint and the rest at the
    last.
    """
    atoms = [(row, column) for column in columns]
    steps = [build_step_rows(CAPTURE, *atoms)]
    held = list(columns)
    for waypoint in waypoints:
        released = held if waypoint == waypoints[-1] else held[:1]
        steps += [
            build_step_rows(SWEEP_ROWS, (row, waypoint)),
            build_step_rows(RELEASE, *((waypoint, column) for column in released)),
        ]
        row = waypoint
        held = held[len(released) :]
    return build_plan(atoms, *steps)


def build_random_walk_plan(seed, tones=4, tries=150):
    """Return a plan of random valid steps: extra captures, partial releases and multi-tone sweeps."""
    random = np.random.default_rng(seed)
    atoms = [tuple(site) for site in np.argwhere(random.random((SIDE, SIDE)) < 0.1).tolist()]
    trapped = set(atoms)
    held = set()
    steps = []
    for _ in range(tries):
        variant = random.integers(4)
        axis = int(random.integers(2))
        if variant == 0 or not held:
            selected_sites = {
                sorted(trapped)[n] for n in random.integers(len(trapped), size=random.integers(1, 4))
            }
            new_step = build_step_rows(CAPTURE, *selected_sites)
            next_trapped = trapped - selected_sites
            next_held = held | selected_sites
        elif variant == 1:
            line = sorted(held)[random.integers(len(held))][axis]
            if random.random() < 0.3:
                selected_sites = held
            else:
                selected_sites = {site for site in held if site[axis] == line}
            new_step = build_step_rows(RELEASE, *selected_sites)
            next_trapped = trapped | selected_sites
            next_held = held - selected_sites
        else:
            destinations = {
                site[axis]: int(np.clip(site[axis] + random.integers(-4, 5), 0, SIDE - 1)) for site in held
            }
            new_step = build_step_rows(
                (SWEEP_ROWS, SWEEP_COLUMNS)[axis], *((a, b) for a, b in destinations.items() if a != b)
            )
            next_trapped = trapped
            next_held = {(r, destinations[c]) if axis else (destinations[r], c) for r, c in held}
        try:
            if (
                new_step
                and max(build_plan(atoms, *steps, new_step, build_step_rows(RELEASE, *next_held)).tones)
                <= tones
            ):
                trapped = next_trapped
                held = next_held
                steps = [*steps, new_step]
        except InvalidPlan:
            pass
    return build_plan(atoms, *steps, build_step_rows(RELEASE, *held))


def play_plan(lab, plan):
    program = Compiler(lab).compile(plan)
    return program, EmbeddedRf(lab).play(program.words)


def get_tone_rows(trace, axis, near_hz=None):
    """Return the rows of the first tone that is active on `axis`, optionally near `near_hz`."""
    active_rows = trace[(trace["axis"] == axis) & (trace["amplitude"] > 0)]
    if near_hz is not None:
        active_rows = active_rows[abs(active_rows["frequency_hz"] - near_hz) < 1e3]
    return trace[(trace["axis"] == axis) & (trace["tone"] == active_rows["tone"][0])]


def sample_tone(rows, times_ns):
    """Return the frequency and the amplitude of one tone at `times_ns`."""
    last = rows[np.searchsorted(rows["time_ns"], times_ns, side="right") - 1]
    since_s = 1e-9 * (times_ns - last["time_ns"])
    return (
        last["frequency_hz"] + since_s * last["frequency_slope_hz_per_s"],
        last["amplitude"] + since_s * last["amplitude_slope_per_s"],
    )


def list_motions(rows):
    """Return each ramp and sweep of one tone as (type, start ns, end ns), from its changes alone.

    A sweep is split wherever it reaches a site. The lab's sites must be 1 MHz apart, at x.5 MHz.
    """
    segments = []
    begin = None
    max_amplitude = rows["amplitude"].max()
    for before, row in pairwise(rows):
        ramped = row["amplitude"] != before["amplitude"]
        swept = row["frequency_hz"] != before["frequency_hz"] and before["amplitude"] > 0
        if not (ramped or swept):
            continue
        sloped = before["amplitude_slope_per_s"] or before["frequency_slope_hz_per_s"]
        if begin is None:
            begin = (before if sloped else row)["time_ns"]
        if row["amplitude"] in (0, max_amplitude) if ramped else abs(row["frequency_hz"] % 1e6 - 5e5) < 10:
            segments.append(("ramp" if ramped else "sweep", int(begin), int(row["time_ns"])))
            begin = None
    return segments
