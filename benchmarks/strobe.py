"""Measure the strobed release: its played time, and atom survival by strobe rate and beam size.

It needs numba, but neither ARTIQ nor spcm.

    python benchmarks/strobe.py
"""

import logging
import math
import time
from itertools import product

import numpy as np

from artiq_pca.backends.spectrum.awg_service import ProgramExpander
from artiq_pca.backends.spectrum.slopes import pack_lab_tables
from artiq_pca.backends.spectrum_samples.synthesis import (
    Synthesiser,
    build_sample_clock,
    build_sample_program,
    create_tone_states,
)
from artiq_pca.lab import Lab
from artiq_pca.lab.examples import PITCH_UM, TYPICAL
from artiq_pca.lab.optics import SOUND_MM_PER_US
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_pattern_plan, build_random_plan, iter_bus_rows
from artiq_pca.sim.virtual_lab import VirtualLab

LOADS = 30
TRIAL_COUNT = 50
SIDE = 49
PAPER = Lab().replace({"traps.rows": SIDE, "traps.columns": SIDE})
RATES_MHZ = (None, 0.2, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 4.0)
BEAMS_MM = (0.05, 0.1, 0.2, 0.3, 0.4, 1.0, 3.0)
# A bus of four atoms, one of which is released at each of these rows.
RELEASE_ROWS = [2, 3, 4, 5]
SLOTS = 3


def print_times():
    paper_ms = 1e-3 * (0.35 * PAPER.t2_us * 400 + 2.3 * PAPER.t1_us * 20)
    print(f"PCA, 20x20 in {SIDE}x{SIDE}: mean played ms of {LOADS} loads. The paper's T* is {paper_ms:.1f}.")
    print(f"{'AODs':>4}{'stopping':>10}{'strobed':>10}{'as samples':>12}")
    strobed = {"timing.strobe_mhz": 0.8}
    for count in range(1, 5):
        means = []
        for changes in ({}, strobed, strobed | {"rf.backend": "spectrum-samples"}):
            compiler = Compiler(PAPER.replace({"aod.count": count} | changes))
            means.append(
                np.mean([compiler.compute_duration_us(build_random_plan(compiler, n)) for n in range(LOADS)])
                / 1e3
            )
        print(f"{count:4}{means[0]:10.2f}{means[1]:10.2f}{means[2]:12.2f}")


def measure_synthesis_ms(lab):
    """Return the minimum CPU time, on one thread, from a plan to the last sample of its round."""
    compiler = Compiler(lab)
    clock = build_sample_clock(lab)
    tables = pack_lab_tables(lab)
    synthesiser = Synthesiser(1)
    plan = build_random_plan(compiler, 0)
    expander = ProgramExpander(compiler.tuning.device)
    times = []
    for _ in range(4):
        started = time.process_time()
        played = expander.expand_program(compiler.compile(plan).words, tables)
        slots, tone_counts = played.join_slots(tables)
        sample_program = build_sample_program(
            np.concatenate(slots), played.seconds, create_tone_states(tone_counts), clock
        )
        list(synthesiser.render_segments(sample_program.round))
        times.append(1e3 * (time.process_time() - started))
    return min(times)


def print_delay():
    lab = PAPER.replace({"rf.backend": "spectrum-samples"})
    unstrobed = measure_synthesis_ms(lab)
    strobed = measure_synthesis_ms(lab.replace({"timing.strobe_mhz": 0.8}))
    print(f"\nOne AOD's samples take {unstrobed:.0f} ms to make, and {strobed:.0f} ms strobed at 0.8 MHz.")


def compute_step_mhz(beam_mm):
    """Return the frequency step between sites at which a beam of `beam_mm` makes the tweezers' waist."""
    return PITCH_UM / (math.pi * TYPICAL["aod.waist_um"] * beam_mm / 2 / SOUND_MM_PER_US)


def simulate_survival(rate_mhz, beam_mm, mean_depth_uk=3000, trial_count=TRIAL_COUNT):
    """Return the survival of rubidium at the paper's t1 and t2. `mean_depth_uk` is averaged over a period."""
    axis = {"band_min_mhz": 10, "band_max_mhz": 990, "centre_mhz": 500, "step_mhz": compute_step_mhz(beam_mm)}
    changes = {f"aod.{name}.{key}": value for name in ("rows", "columns") for key, value in axis.items()}
    changes |= {"aod.rows.tones": 1, "aod.columns.tones": 4, "aod.beam_mm": beam_mm, "target.pattern": "2x2"}
    changes |= {"traps.rows": 7, "traps.columns": 4}
    changes |= {"traps.row_pitch_um": PITCH_UM, "traps.column_pitch_um": PITCH_UM}
    changes |= {"timing.t2_us": 30, "timing.sweep": "linear", "timing.strobe_mhz": rate_mhz}
    changes |= {"losses.per_transfer": 0, "losses.per_site": 0, "losses.lifetime_s": 1e5}
    lab = Lab().replace(TYPICAL | changes | {"aod.depth_uk": mean_depth_uk * (SLOTS if rate_mhz else 1)})
    compiler = Compiler(lab)
    virtual_lab = VirtualLab(lab, 0)
    sites = [(0, column) for column in range(4)]
    plan = build_pattern_plan(compiler, sites, list(iter_bus_rows(sites, 0, RELEASE_ROWS)))
    trace = EmbeddedRf(lab).play(compiler.compile(plan).words)
    arrived = 0
    for _ in range(trial_count):
        virtual_lab.atoms = plan.initial
        virtual_lab.hear(trace)
        arrived += virtual_lab.atoms[plan.final].sum()
    return arrived / (len(sites) * trial_count)


def print_survival():
    print(
        f"\nPer cent of {len(RELEASE_ROWS) * TRIAL_COUNT} atoms that arrive, by beam and by strobe "
        "rate in MHz."
    )
    print(f"{'mm':>5}{f'MHz for {SIDE} sites':>18}", *(f"{rate or 'none':>5}" for rate in RATES_MHZ))
    for beam_mm in BEAMS_MM:
        percentages = (f"{100 * simulate_survival(rate, beam_mm):5.0f}" for rate in RATES_MHZ)
        print(f"{beam_mm:5}{(SIDE - 1) * compute_step_mhz(beam_mm):18.0f}", *percentages)


def print_best_settings():
    print("\nThe best of a search over rate and depth, tried again on more atoms.")
    for beam_mm in (0.4, 0.6, 1.0, 3.0):
        candidates = product(np.arange(10, 75, 5) / 100, [beam_mm], (1200, 1500, 2000, 3000, 6000, 12_000))
        rate_mhz, _, depth_uk = best = max(
            candidates, key=lambda candidate: simulate_survival(*candidate, trial_count=6)
        )
        print(
            f"{beam_mm} mm ({(SIDE - 1) * compute_step_mhz(beam_mm):.0f} MHz): "
            f"{100 * simulate_survival(*best):.0f} % "
            f"at {rate_mhz} MHz and {depth_uk / 1e3:g} mK"
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # suppress the virtual lab's strobe warning, repeated for every lab
    print_times()
    print_delay()
    print_survival()
    print_best_settings()
