"""Generate the figure and the tables of docs/heating.md.

python -m benchmarks.heating [figure] [pitches] [staircase] [clearance] [planners] [speed]
"""

import sys
import time

import numpy as np
from matplotlib.figure import Figure

from artiq_pca.lab import load_lab
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.timing_prediction import simulate_passing_tweezer, simulate_trial_moves
from tests.physics import published
from tests.physics.published import BLUVSTEIN, MANETSCH, ZHANG, find_half_survival_us
from tests.sim.traces import NO_BASELINE_LOSSES, RUBIDIUM


def draw_figure():
    plot = Figure(figsize=(12, 3.9), layout="constrained")
    left, centre, right = plot.subplots(1, 3, sharey=True)
    times = np.arange(115, 206, 5)
    simulated = [published.simulate_bluvstein_move(time) for time in times]
    left.plot(times, simulated, "C0", label="model")
    left.plot(BLUVSTEIN.keys(), BLUVSTEIN.values(), "C0o", label="measured")
    left.set(title="Bluvstein 2022: Rb over 55 µm", xlabel="time of the move (µs)", ylabel="survival")
    print(f"Bluvstein: half survive at {find_half_survival_us(times, simulated):.0f} us")
    print("Manetsch's long move:", [published.simulate_manetsch_long_move(fill, 4000) for fill in (0, 5)])
    for colour, (time_us, measured) in enumerate(MANETSCH.items()):
        curve = published.simulate_manetsch_transfers(time_us, atoms=2000)
        centre.plot(curve.keys(), curve.values(), f"C{colour}", label=f"{time_us} µs each")
        centre.plot(measured.keys(), measured.values(), f"C{colour}o")
        print(
            f"Manetsch, {time_us} us: misses", [round(curve[n] - value, 3) for n, value in measured.items()]
        )
    centre.set(title="Manetsch 2025: Cs transfers", xlabel="one-way transfers")
    times = np.arange(110, 321, 10)
    for colour, (shape, measured) in enumerate(ZHANG.items()):
        right.plot(measured.keys(), measured.values(), f"C{colour}o")
        for style, label, options in (("-", shape, {}), (":", "the same, no lensing", {"fill_us": 0.0})):
            simulated = [published.simulate_zhang_move(shape, time, atoms=500, **options) for time in times]
            right.plot(times, simulated, f"C{colour}{style}", label=label)
            print(f"Zhang, {label}: half survive at {find_half_survival_us(times, simulated):.0f} us")
    right.set(title="Zhang 2026: Yb over 50 µm", xlabel="time of the move (µs)")
    for panel in (left, centre):
        panel.legend(frameon=False)
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    plot.savefig("docs/images/heating.png", dpi=90)


def format_trial(trial):
    return f"{trial.loss:.1%}" + ("" if trial.energy_gain_uk is None else f" ({trial.energy_gain_uk:.0f})")


def print_pitch_table():
    for pitch in (2, 3, 5):
        lab = load_lab(None, RUBIDIUM | {"traps.row_pitch_um": pitch, "traps.column_pitch_um": pitch})
        times = [{"timing.t1_us": t1, "timing.t2_us": t2} for t1, t2 in ((15, 15), (35, 30), (60, 35))]
        trials = [
            simulate_trial_moves(lab, timing | beam, 900)
            for beam in ({}, {"aod.beam_mm": 3})
            for timing in times
        ]
        print(f"| {pitch} um |", " | ".join(map(format_trial, trials)), "|")


def print_staircase_table():
    lab = load_lab(None, RUBIDIUM | {"rf.backend": "phaser", "rf.core.event_ns": 50})

    def simulate_step_counts(ramp, site, changes):
        steps = {
            f"rf.staircase.{end}_{key}_steps": n
            for end in ("min", "max")
            for key, n in (("ramp", ramp), ("site", site))
        }
        return format_trial(simulate_trial_moves(lab, steps | changes, 300))

    for beam in ({}, {"aod.beam_mm": 3}):
        for t2 in (30, 60):
            print(
                f"| {t2} us {beam} |",
                " | ".join(
                    simulate_step_counts(64, n, {"timing.t2_us": t2} | beam) for n in (8, 12, 16, 24, 32)
                ),
                "|",
            )
    for t1 in (15, 35, 60):
        print(
            f"ramps of {t1} us in 2, 4, 8, 64 steps:",
            [simulate_step_counts(n, 64, {"timing.t1_us": t1, "timing.t2_us": 40}) for n in (2, 4, 8, 64)],
        )


def load_lanes_lab(changes):
    return load_lab(None, EXAMPLES["lanes"]() | changes)


def format_vacancy_fraction(lab, cycles):
    """Format the fraction of target sites that one round leaves empty, and the mean time of its moves."""
    run = VirtualRun(lab.replace({"cycle.rounds": 1}), 1)
    target = lab.target_grids()[0]
    empty = []
    played = []
    for cycle_index in range(cycles):
        played.append(max(round_record.played_us for round_record in run.run_cycle(cycle_index).rounds))
        empty.append(1 - run.apparatus.atoms[target].mean())
    return f"{np.mean(empty):.1%} ({np.mean(played) / 1e3:.1f} ms)"


def print_clearance_table():
    for waists in (1.4, 1.6, 1.8, 2.0, 2.4):
        pitch = 2 * waists * 0.9
        sizes = {"traps.row_pitch_um": pitch, "traps.column_pitch_um": pitch, "traps.clearance_um": pitch / 2}
        lab = load_lanes_lab(
            NO_BASELINE_LOSSES | sizes | {"timing.t2_us": load_lanes_lab({}).t2_us * pitch / 5}
        )
        print(
            f"| {waists} | {format_trial(simulate_passing_tweezer(lab, pitch / 2))} | "
            f"{format_vacancy_fraction(lab, 20)} |"
        )


def print_planner_table():
    for t2, sweep in ((30, "linear"), (50, "linear"), (30, "constant-jerk"), (50, "constant-jerk")):
        timing = NO_BASELINE_LOSSES | {"timing.t2_us": t2, "timing.sweep": sweep}
        labs = [load_lanes_lab(timing | {"cycle.planner": name}) for name in ("pca", "two-pass", "lanes")]
        print(f"| {t2} us, {sweep} |", " | ".join(format_vacancy_fraction(lab, 20) for lab in labs), "|")
    labs = [load_lanes_lab({"cycle.planner": name}) for name in ("pca", "two-pass", "lanes")]
    print(
        "| with the example's [losses] |", " | ".join(format_vacancy_fraction(lab, 100) for lab in labs), "|"
    )


def print_cycle_times():
    for changes in ({}, {"aod.beam_mm": 3}):
        run = VirtualRun(load_lab(None, RUBIDIUM | changes), 1)
        run.run_cycle(0)
        start = time.process_time()
        for cycle_index in range(10):
            run.run_cycle(cycle_index)
        print(f"PCA at 20x20, {changes}: {(time.process_time() - start) / 10:.2f} s a cycle")


if __name__ == "__main__":
    studies = {
        "figure": draw_figure,
        "pitches": print_pitch_table,
        "staircase": print_staircase_table,
        "clearance": print_clearance_table,
        "planners": print_planner_table,
        "speed": print_cycle_times,
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
