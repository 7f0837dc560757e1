"""Test compiled experiments over ARTIQ's RPC layer, for errors that the simulated core cannot detect."""

import signal

import pytest

from artiq_pca import load_lab
from artiq_pca.backends.spectrum.simulated import SpectrumTriggerFeed
from artiq_pca.cycle.records import Outcome
from artiq_pca.cycle.run_statistics import ConsecutiveFailureError
from artiq_pca.rpc.remote import ControllerFault
from tests.experiments.conftest import make_desk  # noqa: F401
from tests.experiments.test_kernel import REARRANGE, select_backend
from tests.realtime.crate import get_artiq_version

# ruff: noqa: F811 (a fixture from another directory)
pytestmark = pytest.mark.artiq


@pytest.fixture
def make_emulated_desk(make_desk, monkeypatch):
    pytest.importorskip("unicorn")
    pytest.importorskip("elftools")
    from tests.realtime.firmware import install_emulated_core

    core = install_emulated_core(monkeypatch)
    cards = {"rf.urukul.row_cards": ["urukul0"], "rf.urukul.column_cards": ["urukul1"]}
    protection = {"rf.core.own_protection": True}  # the emulated firmware has no management port
    return lambda name, changes=None: make_desk(
        select_backend(name) | cards | protection | (changes or {}), core
    )


@pytest.mark.parametrize("name", ["urukul", "phaser", "spectrum"])
def test_rearrange_recovers_from_underflow_without_stack_growth(make_emulated_desk, name):
    desk = make_emulated_desk(name)
    experiment = desk.prepare(REARRANGE, cycles=4, ideal=True)
    virtual_lab = experiment.array.apparatus.virtual_lab
    off_states = []
    experiment.array.cycles.listeners.append(lambda record: off_states.append(virtual_lab.is_off))
    fault_count = int(name != "spectrum")  # whose moves need no CPU
    if fault_count:
        desk.core.inject_fault(stall_s=0.01)
    experiment.run()
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.FAILED] * fault_count + [Outcome.DEFECT_FREE] * (
            4 - fault_count
        )
    assert all(off_states) and virtual_lab.is_off and virtual_lab.atoms[2:6, 2:6].all()
    # Each Program is received on the stack, whose depth must not grow from cycle to cycle.
    depths = desk.core.stack_pointers
    assert min(depths[len(depths) // 2 :]) >= min(depths[: len(depths) // 2])


def prepare_user_experiment(desk):
    from tests.realtime.user_kernels import UserExperiment

    experiment = desk.build(UserExperiment)
    experiment.prepare()
    return experiment


def test_phaser_recovers_from_user_reset_and_attributes_are_written_back(make_emulated_desk):
    experiment = prepare_user_experiment(make_emulated_desk("phaser"))
    with experiment.array:
        assert [experiment.shot(), experiment.shot()] == [16, 16]
    assert experiment.array.loop.start_mu > 0
    experiment.array.close()


def test_precompiled_kernel_preserves_urukul_switches_and_calibration(make_emulated_desk):
    desk = make_emulated_desk("urukul", {"rf.urukul.ramp_generator": get_artiq_version() >= 9})
    for card in ("urukul0", "urukul1"):
        desk.devices.get(f"{card}_ch0").sync_data.io_update_delay = 3
    experiment = prepare_user_experiment(desk)
    shot = desk.core.precompile(experiment.shot)
    with experiment.array:
        assert shot() == 16
        events = desk.core.record().events
        assert shot() == 16
        channel = desk.devices.get("ttl_urukul0_io_update").channel
        assert {time % 8 for time, event_channel, *_ in events if event_channel == channel} == {3}
    experiment.array.close()


def test_failure_cause_propagates_through_kernel(make_emulated_desk):
    desk = make_emulated_desk("spectrum", {"cycle.stop_after_bad_cycles": 1})
    experiment = desk.prepare(REARRANGE, cycles=3, ideal=True)

    def reject_program(program):
        raise ControllerFault("it answered {'seconds': 3}")

    experiment.array.apparatus.player.load = reject_program
    with pytest.raises(ConsecutiveFailureError, match=r"it answered \('seconds': 3\)") as raised:
        experiment.run()
    assert "seconds" in str(raised.value.artiq_core_exception)  # as the worker logs it
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.FAILED] and "seconds" in log.end_reason


@pytest.mark.parametrize("file", ["pca_calibrate_imaging.py", "pca_scope_pattern.py", "pca_event_rate.py"])
def test_calibration_and_bringup_experiments_complete_their_rpcs(make_emulated_desk, file):
    if file == "pca_event_rate.py":
        desk = make_emulated_desk("phaser")
        desk.run(file, repeats=10)
        assert 500 < desk.results["pca.bringup.advised_event_ns"] < 1250
    elif file == "pca_scope_pattern.py":
        desk = make_emulated_desk("spectrum")
        experiment = desk.prepare(file, repeats=2)
        traces = desk.core.record().traces
        experiment.run()
        assert max(trace["amplitude"].max() for trace in traces) > 0
    else:
        desk = make_emulated_desk("spectrum")
        desk.run(file, frames=40)
        assert desk.results["pca.summary.sites"] == 64
    assert desk.core.bench.world.is_off


def test_sigterm_during_rpc_reply_disables_outputs(make_emulated_desk):
    desk = make_emulated_desk("spectrum")
    experiment = desk.prepare("pca_scope_pattern.py", repeats=2)
    load = experiment.player.load
    handlers = []

    def load_and_send_sigterm(program):
        load(program)
        desk.core.comm.write_buffer += b"half an answer"
        handlers.append(signal.getsignal(signal.SIGTERM))
        handlers[0](signal.SIGTERM, None)

    experiment.player.load = load_and_send_sigterm
    with pytest.raises(SystemExit):
        experiment.run()
    assert len(SpectrumTriggerFeed(desk.devices, load_lab(desk.lab_file))()) == 0
