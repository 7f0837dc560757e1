"""Measure how fast the spectrum-samples back end computes a round, on one thread and on all.

It needs numba, but neither ARTIQ nor spcm. Each time is the best of several runs, and ends when the samples
are ready for the card: the transfer overlaps with the computation, and adds at least its last segment.

    python benchmarks/samples.py
"""

import os
import time

import numpy as np

from artiq_pca import load_lab
from artiq_pca.backends.spectrum import slopes
from artiq_pca.backends.spectrum.awg_service import ProgramExpander
from artiq_pca.backends.spectrum_samples.synthesis import (
    Synthesiser,
    build_sample_clock,
    build_sample_program,
    compute_reference_samples,
    create_tone_states,
)
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_random_plan
from artiq_pca.rf.waveform import TONE_CHANGE

REPEATS = 9
LOADS = 4
LAB = load_lab(changes={"rf.backend": "spectrum-samples"})
LANES = {"aod.hardware": "line", "traps.clearance_um": 2.5, "aod.rows.tones": 26, "aod.columns.tones": 26}
LANES |= {"traps.row_pitch_um": 5, "traps.column_pitch_um": 5}
PLANNERS = {"pca": {}, "two-pass": {}, "lanes": LANES}
ONE_THREAD = Synthesiser(1)
ALL_THREADS = Synthesiser()


def measure_best_s(work, clock=time.process_time):
    times = []
    for _ in range(REPEATS):
        started = clock()
        work()
        times.append(clock() - started)
    return min(times)


def render_program(synthesiser, sample_program):
    for block in filter(None, (sample_program.round, sample_program.hold)):
        list(synthesiser.render_segments(block))


def measure_synthesis_s(build_program):
    """Return the seconds from a Program to its last sample: CPU time on one thread, and wall time on all."""
    return (
        measure_best_s(lambda: render_program(ONE_THREAD, build_program())),
        measure_best_s(lambda: render_program(ALL_THREADS, build_program()), time.perf_counter),
    )


def print_row(name, played_s, one_s, all_s):
    print(f"{name:28}{1e3 * played_s:10.1f}{1e3 * one_s:12.1f}{1e3 * all_s:12.1f}{all_s / played_s:16.2f}")


def build_50_tone_sweep():
    segments = np.zeros(50, TONE_CHANGE)
    segments["tone"] = np.arange(50)
    segments["frequency_hz"] = 80e6 + 0.8e6 * np.arange(50)
    segments["frequency_slope_hz_per_s"] = -0.3e6 * np.arange(1, 51) / 3e-3
    segments["amplitude"] = 1 / 50
    return build_sample_program(
        segments, 3e-3, create_tone_states((50, 1)), build_sample_clock(LAB)
    )._replace(hold=None)


def time_round(compiler, seed):
    program = compiler.compile(build_random_plan(compiler, seed))
    tuning = compiler.tuning
    expander, tables, clock = (
        ProgramExpander(tuning.device),
        slopes.pack_tables(tuning),
        build_sample_clock(compiler.lab),
    )

    def build_program():
        (segments,), seconds = expander.expand_program(program.words, tables)
        return build_sample_program(segments, seconds, create_tone_states(tuning.tones), clock)

    return 1e-6 * program.played_us, *measure_synthesis_s(build_program)


def main():
    print(f"{'':28}{'plays, ms':>10}{'1 thread':>12}{f'{os.cpu_count()} threads':>12}{'made / played':>16}")
    one_s, all_s = measure_synthesis_s(build_50_tone_sweep)
    print_row("a sweep of 50 tones", 3e-3, one_s, all_s)
    for planner, changes in PLANNERS.items():
        compiler = Compiler(LAB.replace({"cycle.planner": planner} | changes))
        print_row(f"{planner}, 20x20 in 30x30", *np.mean([time_round(compiler, n) for n in range(LOADS)], 0))
    chain = Compiler(LAB.replace(EXAMPLES["chain"]()))
    print_row("the example chain's move", *np.mean([time_round(chain, n) for n in range(LOADS)], 0))

    # numpy is fastest on blocks that fit in the cache.
    sweep = build_50_tone_sweep().round
    block = 2**13
    synthesiser_rate = 50 * sweep.samples / one_s
    numpy_rate = 50 * block / measure_best_s(lambda: compute_reference_samples(sweep.spans, 0, block))
    print(
        f"One thread makes {synthesiser_rate:.2g} tone-samples a second, "
        f"{synthesiser_rate / numpy_rate:.0f} times numpy's {numpy_rate:.2g}."
    )


if __name__ == "__main__":
    main()
