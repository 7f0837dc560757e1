"""Labs, programs and comparisons that the Spectrum tests share."""

from itertools import chain

import numpy as np

from artiq_pca.backends.spectrum.awg_service import ProgramExpander
from artiq_pca.backends.spectrum.port import SpectrumClient
from artiq_pca.backends.spectrum.simulated import SpectrumTriggerFeed
from artiq_pca.backends.spectrum.slopes import pack_tables
from artiq_pca.lab import Lab
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.planning.api import solve_problem
from artiq_pca.rf import program as p
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.planner_input import build_lab_problem
from artiq_pca.rf.tuning import Tuning
from tests.controllers.harness import LocalDevices

SMALL = {"rf.backend": "spectrum", "traps.rows": 13, "traps.columns": 13, "target.pattern": "8x8"}


def make_spectrum_lab(changes=()):
    return Lab().replace(SMALL | dict(changes))


def load_example_lab(name):
    return Lab().replace(EXAMPLES[name]())


def make_chain_lab(backend, changes=()):
    """Return a lab with a chain of 12 traps, or with one for each of two species if "chains" is 2."""
    changes = dict(changes)
    row = {"traps.rows": 1, "target.pattern": "1x4"}
    if changes.pop("chains", 1) == 2:
        second = {"second_species.species": "Rb85", "second_species.traps": "stripes"}
        row = {"traps.rows": 2, "target.pattern": "2x4", "aod.count": 2} | second
    cards = {"rf.spectrum.row_tones": 1, "rf.spectrum.column_tones": 20}
    cards |= {"rf.backend": backend, "rf.spectrum_samples.hold_samples": 2**15}
    return Lab().replace({"traps.source": "aod", "traps.columns": 12} | row | cards | changes)


def compile_random_shot(lab, seed=0, planner="pca"):
    """Return a random load and the Program that sorts it."""
    compiler = Compiler(lab)
    atoms = np.random.default_rng(seed).random(lab.traps.shape) < 0.55
    return atoms, compiler.compile(solve_problem(build_lab_problem(compiler, atoms), planner))


def compile_chain_move(compiler, seed=0):
    """Return a random load of a fresh comb, and the Program that sorts it."""
    lab = compiler.lab
    atoms = np.random.default_rng(seed).random(lab.traps.shape) < 0.7
    return atoms, compiler.compile(
        solve_problem(build_lab_problem(compiler, atoms * lab.setup.trap_species), "chain")
    )


def connect_client(service, lab):
    devices = LocalDevices(pca_spectrum=service)
    client = SpectrumClient(devices, lab)
    client.open()
    return client, SpectrumTriggerFeed(devices, lab)


def assert_same_rf(actual_trace, expected):
    """Assert equal amplitudes, and equal frequencies of active tones, at and between all changes."""
    assert len(actual_trace) and len(expected)
    for axis, tone in {*map(tuple, np.concatenate([actual_trace, expected])[["axis", "tone"]].tolist())}:
        actual_rows, expected_rows = (
            trace[(trace["axis"] == axis) & (trace["tone"] == tone)] for trace in (actual_trace, expected)
        )
        changes = np.unique(np.concatenate([actual_rows["time_ns"], expected_rows["time_ns"]]))
        times = np.concatenate([changes, changes[1:] - 1])
        frequencies, amplitudes = _sample_tone(actual_rows, times)
        expected_hz, expected_amplitudes = _sample_tone(expected_rows, times)
        # A trace's times are integer nanoseconds, and the card's ticks are not. The card also has only 1024
        # slopes, the steepest of which must take the strongest tone to 0.35 of its amplitude in one segment.
        np.testing.assert_allclose(
            amplitudes, expected_amplitudes, atol=2e-4 + 7e-4 * expected["amplitude"].max()
        )
        np.testing.assert_allclose(
            frequencies[expected_amplitudes > 0], expected_hz[expected_amplitudes > 0], atol=300, rtol=0
        )


def _sample_tone(rows, times_ns):
    rows = np.concatenate([np.zeros(1, rows.dtype), rows])
    rows = rows[np.searchsorted(rows["time_ns"], times_ns, "right") - 1]
    seconds = 1e-9 * (times_ns - rows["time_ns"])
    return (
        rows["frequency_hz"] + rows["frequency_slope_hz_per_s"] * seconds,
        rows["amplitude"] + rows["amplitude_slope_per_s"] * seconds,
    )


def assemble_program(lab, *instructions):
    """Return a Program of `instructions` from the `encode_*` functions, with linear sweeps."""
    tuning = Tuning(lab)
    words = np.array([0] * p.HEADER_LENGTH + [*chain(*instructions), p.END], np.int32)
    return p.Program(
        words, 0.0, 1e6 * ProgramExpander(tuning.device).expand_program(words, pack_tables(tuning)).seconds
    )


def encode_tune(tone, hz, flags=p.ACTIVE):
    return p.TUNE | tone << p.TONE_SHIFT | p.NEW_FREQUENCY | flags, round(2 * hz)


def encode_sweep(destinations_hz, ticks):
    """Encode a sweep of each tone k to `destinations_hz[k]`."""
    first, *others = (
        (p.ALSO | tone << p.TONE_SHIFT, round(2 * hz)) for tone, hz in enumerate(destinations_hz)
    )
    return p.SWEEP | 1 << p.FIELD_SHIFT, ticks, first[1], *chain(*others)


def encode_wait(ticks):
    return (p.WAIT | ticks << p.WAIT_SHIFT,)
