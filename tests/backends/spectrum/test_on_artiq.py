"""The Spectrum back end in real kernels, with the real controller."""

import signal
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from artiq_pca.lab.toml_writer import format_lab_toml
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.device_db import simulated_crate
from tests.backends.spectrum.shots import (
    assert_same_rf,
    compile_chain_move,
    compile_random_shot,
    load_example_lab,
    make_spectrum_lab,
)
from tests.controllers.harness import Controller, create_device_manager

pytestmark = [pytest.mark.artiq, pytest.mark.skipif(not find_spec("spcm"), reason="spcm is not installed")]
LAB = make_spectrum_lab({"rf.spectrum.reconnect_s": 100})


@pytest.fixture(scope="module")
def controller():
    with Controller("spectrum", "--simulation") as running:
        yield running


def make_runner(controller=None, lab=LAB, **core):
    from tests.backends.spectrum.kernel import RoundRunner

    if controller is None:
        entries = {}
    else:
        entries = {"pca_spectrum": controller.entry}
    dmgr = create_device_manager(simulated_crate(**core) | entries)
    return RoundRunner(dmgr.get("core"), create_lab_player(lab, dmgr.get))


def assert_target_filled(runner, virtual_lab, seed, init=True):
    virtual_lab.atoms, runner.program = compile_random_shot(virtual_lab.lab, seed)
    recording = runner.core.record()
    runner.run(init)
    assert virtual_lab.atoms[LAB.target_grids()[0]].all() and virtual_lab.is_off
    (rise, *_), (fall, *_) = recording.events[-2:]
    actual_trace = np.concatenate(recording.traces)
    assert actual_trace["time_ns"][-1] < fall < rise + 1.001e3 * runner.program.played_us + 4000
    actual_trace["time_ns"] -= rise
    assert_same_rf(actual_trace, EmbeddedRf(virtual_lab.lab).play(runner.program.words))


@pytest.mark.parametrize("target", ["rv32g", "rv32ima", "cortexa9"])
def test_kernel_compiles(target):
    from tests.backends.spectrum.kernel import RoundRunner

    runner = make_runner(compile_only=True, target=target)
    assert runner.core.compile(RoundRunner.run, [runner, True], {})[1].startswith(b"\x7fELF")


def test_local_device_fills_target():
    runner = make_runner()
    assert_target_filled(runner, runner.core.attach(LAB, ideal=True), 0)


@pytest.mark.parametrize("rpc_delay_s", [1e-3, 5.0])
def test_controller_fills_target(controller, rpc_delay_s):
    runner = make_runner(controller, rpc_delay_s=rpc_delay_s)
    virtual_lab = runner.core.attach(LAB, ideal=True)
    for seed in range(2):
        assert_target_filled(runner, virtual_lab, seed, init=seed == 0)


def create_controller(lab, directory):
    (directory / "lab.toml").write_text(format_lab_toml(lab), "utf-8")
    return Controller("spectrum", "--simulation", "--config", directory / "lab.toml")


@pytest.mark.parametrize("backend", ["spectrum", "spectrum-samples"])
def test_four_aods_play_from_one_ttl_and_controller(tmp_path, backend):
    lab = LAB.replace({"rf.backend": backend, "aod.count": 4})
    with create_controller(lab, tmp_path) as controller:
        runner = make_runner(controller, lab)
        virtual_lab = runner.core.attach(lab, ideal=True)
        for seed in range(2):
            assert_target_filled(runner, virtual_lab, seed, init=seed == 0)


def test_example_chain_stays_active_between_experiments_until_error(tmp_path):
    from artiq.coredevice.exceptions import RTIOUnderflow

    lab = load_example_lab("chain")
    compiler = Compiler(lab)
    with create_controller(lab, tmp_path) as controller:
        first = make_runner(controller, lab)
        first.core.attach(lab, ideal=True)
        first.program = compiler.comb()
        first.run(True)

        runner = make_runner(controller, lab)
        virtual_lab = runner.core.attach(lab, ideal=True)
        runner.init_player()
        virtual_lab.atoms, runner.program = compile_chain_move(compiler)
        recording = runner.core.record()
        runner.run(True)
        assert virtual_lab.atoms[lab.target_grids()[0]].all() and not runner.player.find_output_error()
        (rise, *_), (fall, *_) = recording.events[-2:]
        times_ns = np.concatenate(recording.traces)["time_ns"]
        assert rise + 700_000 < times_ns[0] < times_ns[-1] < fall

        runner.program = compiler.comb()
        runner.regain_slack = False
        with pytest.raises(RTIOUnderflow):
            runner.run(False)
        assert virtual_lab.is_off and not virtual_lab.atoms.any()
    assert "died or restarted" in runner.player.find_output_error()


def test_underflow_leaves_no_program_armed(controller):
    from artiq.coredevice.exceptions import RTIOUnderflow

    runner = make_runner(controller)
    virtual_lab = runner.core.attach(LAB, ideal=True)
    runner.program = compile_random_shot(LAB)[1]
    runner.regain_slack = False
    with pytest.raises(RTIOUnderflow):
        runner.run(True)
    assert len(controller.create_client().feed_trigger()) == 0 and virtual_lab.is_off
    controller.create_client().dark()  # the card has counted that edge as spurious
    runner.regain_slack = True
    assert_target_filled(runner, virtual_lab, 1, init=False)


def test_controller_crash_or_hang_aborts_one_round_without_moves():
    with Controller("spectrum", "--simulation") as controller:
        runner = make_runner(controller)
        virtual_lab = runner.core.attach(LAB, ideal=True)
        assert_target_filled(runner, virtual_lab, 0)
        controller.kill()
        controller.start(wait=False)
        recording = runner.core.record()
        with pytest.raises(ControllerFault, match=r"'pca_spectrum'.*died or restarted"):
            runner.run(False)
        assert not any(level for *_, level in recording.events) and virtual_lab.is_off
        assert_target_filled(runner, virtual_lab, 1, init=False)
        if sys.platform != "win32":
            short_timeout_runner = make_runner(
                controller, LAB.replace({"rf.spectrum.timeout_s": 1, "rf.spectrum.reconnect_s": 0})
            )
            short_timeout_runner.program = runner.program
            short_timeout_runner.core.attach(LAB, ideal=True)
            short_timeout_runner.run(True)
            controller.process.send_signal(signal.SIGSTOP)
            with pytest.raises(ControllerFault, match="hangs"):
                short_timeout_runner.run(False)
            controller.process.send_signal(signal.SIGCONT)


def test_controller_exposes_only_expected_rpc_methods(controller):
    methods = controller.create_client().get_rpc_method_list()["methods"]
    assert set(methods) == {
        "configure",
        "load",
        "is_lit",
        "dark",
        "feed_trigger",
        "feed_lit",
        "add_part",
        "ping",
        "terminate",
    }


def test_hardware_controller_requires_config():
    run = subprocess.run(Controller("spectrum").command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 2 and "Give --config" in run.stderr and "Traceback" not in run.stderr
