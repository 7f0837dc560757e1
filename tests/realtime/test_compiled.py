"""Test the player as compiled by ARTIQ."""

import numpy as np
import pytest

from artiq_pca.lab.tables import MAX_DURATION_US
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.planning.move_table import CAPTURE, RELEASE, SWEEP_ROWS
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_narrow_load_test, build_random_plan, build_wide_load_test
from tests.realtime.crate import compile_kernel, generate_device_db, get_artiq_version
from tests.realtime.emulator import Emulator, compute_min_slack_ns
from tests.rf.plans import (
    FLATTENING,
    build_bus_plan,
    build_plan,
    build_random_walk_plan,
    build_small_lab,
    build_step_rows,
)

pytestmark = pytest.mark.artiq

ELF_MACHINES = {"rv32g": 243, "rv32ima": 243, "cortexa9": 40}
# Above 2**32, to detect a time truncated to 32 bits.
START_MU = 5 * 2**32 + 8


@pytest.mark.parametrize("target", ELF_MACHINES)
@pytest.mark.parametrize("backend", ["urukul", "phaser"])
def test_port_compiles_with_default_device_names(backend, target):
    from tests.controllers.harness import create_device_manager
    from tests.realtime.kernels import Rig

    entries = generate_device_db(backend)
    entries["core"]["arguments"]["target"] = target
    # The ramp generator's port has every kernel of its base class, and one more.
    lab = build_small_lab(backend, rf__urukul__ramp_generator=get_artiq_version() >= 9)
    rig = Rig(lab, create_device_manager(entries))
    library = compile_kernel(rig.core, rig.run_all_kernels)
    assert library[:4] == b"\x7fELF" and library[18] == ELF_MACHINES[target]


@pytest.fixture(
    scope="module",
    params=[
        ("urukul", {"aod__rows__flattening": FLATTENING}),
        ("urukul", {"rf__urukul__ramp_generator": True}),
        ("urukul", {"rf__urukul__split_writes": False}),
        ("phaser", {}),
        ("phaser", {"aod__rows__flattening": FLATTENING, "aod__rows__step_mhz": -3.0}),
    ],
    ids=["urukul", "ramp generator", "whole writes", "phaser", "phaser, flattened and mirrored"],
)
def playback_results(request):
    """The emulator that ran the RISC-V kernel, the events of the same kernel as Python, and its Programs."""
    backend, changes = request.param
    if get_artiq_version() < 9 and (backend == "phaser" or "rf__urukul__ramp_generator" in changes):
        pytest.skip("needs ARTIQ 9")
    lab = build_small_lab(backend, **changes)
    programs = []
    for timing in (
        {"t1_us": 15, "t2_us": 15},
        {},
        {"t1_us": 59.997, "t2_us": 34.321, "sweep": "minimum-jerk"},
    ):
        compiler = Compiler(lab.replace({"timing": timing}))
        plans = [
            build_random_walk_plan(1, tries=40),
            build_bus_plan([0, 5, 11], 1, 12),
            build_random_plan(compiler, 0),
        ]
        plans += [build_narrow_load_test(compiler, 8), build_wide_load_test(compiler, 3)]
        programs += map(compiler.compile, plans)
    return *play_compiled_and_interpreted(lab, programs), programs


def play_compiled_and_interpreted(lab, programs):
    from tests.realtime.kernels import Rig
    from tests.sim.crate import create_device_manager

    rig = Rig(lab, create_device_manager())
    rig.init()
    rig.programs = [program.words for program in programs]
    emulator = Emulator(compile_kernel(rig.core, rig.play_programs))
    emulator.run(START_MU)
    recording = rig.core.record()
    rig.play_programs_at(np.int64(START_MU))
    return emulator, recording.events


def test_compiled_player_events_match_host_python(playback_results):
    from tests.realtime.kernels import GAP_MU

    emulator, events, programs = playback_results
    assert len(events) > 5000 and emulator.events == events
    assert emulator.now_mu - START_MU == sum(round(1e3 * program.played_us) + GAP_MU for program in programs)
    assert (np.diff([time // 8 for time, *_ in events]) > 0).all()


def test_default_budget_covers_compiled_instruction_count(playback_results):
    from tests.realtime.kernels import GAP_MU

    emulator, _, programs = playback_results
    start_mu = START_MU
    for program in programs:
        end_mu = start_mu + round(1e3 * program.played_us)
        assert compute_min_slack_ns(emulator, start_mu, end_mu) > 100
        start_mu = end_mu + GAP_MU
    assert compute_min_slack_ns(emulator, START_MU, start_mu, slowdown=2.5) < 0


@pytest.mark.parametrize(
    ("backend", "low_mhz", "high_mhz", "site_steps", "changes"),
    [
        ("urukul", 2, 399, 2, {"aod__rows__flattening": FLATTENING}),
        ("urukul", 2, 399, 2, {"rf__urukul__ramp_generator": True}),
        # More steps in one sweep than FULL_SCALE has fractions.
        ("phaser", 38, 162, 65, {"timing__sweep": "minimum-jerk"}),
    ],
    ids=["urukul", "ramp generator", "phaser"],
)
def test_player_does_not_overflow_32_bits_at_lab_limits(backend, low_mhz, high_mhz, site_steps, changes):
    from tests.realtime.kernels import GAP_MU

    if get_artiq_version() < 9 and (backend == "phaser" or "rf__urukul__ramp_generator" in changes):
        pytest.skip("needs ARTIQ 9")
    last = MAX_ARRAY_SIDE - 1
    rows = {"band_min_mhz": low_mhz, "band_max_mhz": high_mhz, "centre_mhz": (low_mhz + high_mhz) / 2}
    rows |= {"step_mhz": (high_mhz - low_mhz) / (last + 2.1), "tones": 1}
    lab = build_small_lab(
        backend,
        traps__rows=MAX_ARRAY_SIDE,
        timing__t1_us=MAX_DURATION_US,
        timing__t2_us=MAX_DURATION_US - 1e-4,  # the largest fraction of a tick
        aod__settle_us=1000,
        rf__staircase={"min_site_steps": 2, "max_site_steps": site_steps, "max_ramp_steps": 127},
        **{f"aod__rows__{key}": value for key, value in rows.items()},
        **changes,
    )
    round_trip_sweeps = (
        build_step_rows(SWEEP_ROWS, (0, last + 1)),
        build_step_rows(SWEEP_ROWS, (last + 1, -1)),
    )
    moves = build_step_rows(CAPTURE, (0, 0)), *round_trip_sweeps, build_step_rows(RELEASE, (-1, 0))
    program = Compiler(lab).compile(build_plan([(0, 0)], *moves, shape=lab.traps.shape))
    emulator, events = play_compiled_and_interpreted(lab, [program])
    assert program.played_us > 10e6 and emulator.events == events
    assert emulator.now_mu - START_MU == round(1e3 * program.played_us) + GAP_MU
