"""Several AODs and chains on cards in the crate: on the simulated core, and through ARTIQ's compiler."""

import numpy as np
import pytest

from artiq_pca import InputError
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import (
    build_narrow_load_test,
    build_random_plan,
    build_wide_load_test,
    compile_scope_program,
)
from tests.realtime.crate import compile_kernel, generate_device_db, get_artiq_version
from tests.realtime.emulator import compute_min_slack_ns
from tests.realtime.test_compiled import START_MU, play_compiled_and_interpreted
from tests.realtime.test_ports import CRATE_BACKENDS, make_rig
from tests.rf.plans import FLATTENING, build_chain_lab, build_small_lab
from tests.rf.test_chains import LOAD, solve_chain_plan

pytestmark = pytest.mark.artiq


def skip_if_driver_missing(backend):
    if backend == "phaser" and get_artiq_version() < 9:
        pytest.skip("the multi-tone Phaser needs ARTIQ 9")


def compile_stress_programs(lab):
    compiler = Compiler(lab)
    loads = [
        [build_load_test(aod_compiler, 4) for aod_compiler in compiler.aods]
        for build_load_test in (build_narrow_load_test, build_wide_load_test)
    ]
    return [
        compiler.compile(build_random_plan(compiler, 0)),
        compile_scope_program(compiler),
        *map(compiler.compile_per_aod, loads),
    ]


@CRATE_BACKENDS
def test_compiled_multi_aod_player_matches_python_within_budget(backend):
    from tests.realtime.kernels import GAP_MU

    skip_if_driver_missing(backend)
    lab = build_small_lab(
        backend, aod__count=4 if backend == "phaser" else 2, aod__second__rows__flattening=FLATTENING
    )
    programs = compile_stress_programs(lab)
    if backend == "phaser":
        programs += compile_stress_programs(
            lab.replace({"timing": {"t1_us": 90, "t2_us": 120}, "rf.staircase.min_site_steps": 8})
        )
        assert {program.at_once for program in programs} >= {2, 4}
    emulator, events = play_compiled_and_interpreted(lab, programs)
    times_mu = np.array([time for time, *_ in events])
    assert emulator.events == events and (np.diff(times_mu // 8) > 0).all()
    starts_mu = [START_MU, *times_mu[1:][np.diff(times_mu) >= GAP_MU], emulator.now_mu]
    for program, start_mu, next_mu in zip(programs, starts_mu[:-1], starts_mu[1:], strict=True):
        assert next_mu - start_mu - GAP_MU == pytest.approx(1e3 * program.played_us, abs=2000)
        assert compute_min_slack_ns(emulator, start_mu, next_mu) > 100


@pytest.mark.parametrize(
    ("backend", "core"),
    [("phaser", {"event_ns": 250}), ("phaser", {"event_ns": 600, "fifo_depth": 64}), ("urukul", {})],
    ids=str,
)
def test_three_aods_sort_atoms_and_all_handle_reset_and_error(backend, core):
    rig = make_rig(backend, core, aod__count=3, cycle__planner="two-pass")
    plan = build_random_plan(rig.compiler, 1)
    _, program = rig.play(plan)
    assert (rig.world.atoms == plan.final).all() and rig.world.is_off and not rig.world.meetings
    assert (program.at_once > 1) == (backend == "phaser") and all(part.played_us for part in program.aods)
    rig.core.inject_fault(after_events=300, error=ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        rig.play(plan)
    rig.dark()
    assert not any(output.state[1] for output in rig.core._crate.list_outputs())
    rig.play(plan)
    assert (rig.world.atoms == plan.final).all()
    assert rig.resume(True)[0] == (backend == "urukul")


@pytest.mark.parametrize("backend", ["ideal", "urukul", "phaser"])
def test_chain_is_sorted_and_refilled_in_separate_kernels(backend):
    from tests.realtime.kernels import Rig
    from tests.sim.crate import create_device_manager

    skip_if_driver_missing(backend)
    rig = Rig(build_chain_lab(backend), create_device_manager())
    rig.init()
    program = rig.compiler.comb()
    atoms = LOAD
    rig.play_words(program.words)
    for _ in range(2):
        rig.world.atoms = atoms.copy()
        program = rig.compiler.compile(plan := solve_chain_plan(rig.compiler, atoms), program.rest)
        rig.play_words(program.words)
        assert (rig.world.atoms == plan.final).all() and not rig.world.is_off
        atoms = plan.final.copy()
        atoms.flat[np.flatnonzero(plan.target)[1]] = False
    rig.dark()
    assert rig.world.is_off


def test_new_kernel_preserves_urukul_chain_phase_offsets():
    from tests.realtime.kernels import Rig
    from tests.sim.crate import create_device_manager

    rig = Rig(build_chain_lab("urukul"), devices := create_device_manager())
    rig.init()
    rig.play_words(rig.compiler.comb().words)
    offsets = [tone.phase for tone in rig.player.port.tones]
    rig.player = create_lab_player(rig.compiler.lab, devices.get)  # as a precompiled kernel finds it
    rig.resume(False)
    assert any(offsets) and [tone.phase for tone in rig.player.port.tones] == offsets


def test_two_chains_compile_with_default_phaser_names():
    from tests.controllers.harness import create_device_manager
    from tests.realtime.kernels import Rig
    from tests.rf.test_chains import TWO_CHAINS

    lab = build_chain_lab("phaser", target__pattern="2x3", **TWO_CHAINS)
    rig = Rig(lab, create_device_manager(generate_device_db("phaser", aods=2)))
    assert compile_kernel(rig.core, rig.run_all_kernels)[:4] == b"\x7fELF"


@pytest.mark.parametrize(
    ("backend", "changes", "named"),
    [
        ("phaser", {"rf__phaser__more_channels": [["x", "y"]]}, "more_channels, for AOD 2.*'x'"),
        (
            "phaser",
            {"rf__phaser__row_channel": "phaser_drtio_mtdds1_channel0"},
            "AODs 1 and 2 .* same Phaser",
        ),
        ("urukul", {"rf__urukul__row_cards": ["urukul0", "urukul5"]}, "Two cards .* same device"),
    ],
)
def test_missing_or_shared_aod_cards_are_rejected(backend, changes, named):
    from tests.sim.crate import create_device_manager

    skip_if_driver_missing(backend)
    with pytest.raises(InputError, match=named):
        create_lab_player(build_small_lab(backend, aod__count=2, **changes), create_device_manager().get)
