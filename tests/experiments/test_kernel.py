"""The kernel loop on the simulated core, over ARTIQ's real drivers; and through ARTIQ's real compiler."""

import importlib.util
import os
import signal
from itertools import pairwise

import numpy as np
import pytest

from artiq_pca.cycle.records import Exposure, Outcome
from artiq_pca.errors import InputError
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.rpc.remote import ControllerFault

pytestmark = pytest.mark.artiq

REARRANGE = "pca_rearrange.py"
TTLS = ("pca_load", "pca_image", "pca_camera_trigger")


def select_backend(name):
    if name == "phaser" and not importlib.util.find_spec("artiq.coredevice.phaser_drtio"):
        pytest.skip("this ARTIQ has no driver for Phaser's multi-tone DDS")
    if name == "spectrum" and not importlib.util.find_spec("spcm"):
        pytest.skip("spcm is not installed")
    return {"rf.backend": name}


def extract_pulses(desk, events, name):
    """Return the start time and duration of each pulse on the TTL `name`."""
    channel = desk.devices.get(name).channel
    edges = [(time, level) for time, event_channel, _, level in events if event_channel == channel]
    return np.array(
        [(rise_mu, fall_mu - rise_mu) for (rise_mu, is_high), (fall_mu, _) in pairwise(edges) if is_high]
    )


@pytest.mark.parametrize("name", ["ideal", "urukul", "phaser", "spectrum"])
def test_rearrange_fills_target_on_each_backend(make_desk, name):
    desk = make_desk(select_backend(name))
    experiment = desk.run(REARRANGE, cycles=2, ideal=True)
    virtual_lab = experiment.array.apparatus.virtual_lab
    assert desk.results["pca.summary.defect_free"] == 2
    assert virtual_lab.atoms[2:6, 2:6].all() and virtual_lab.is_off


def test_ttl_pulses_match_lab_and_each_image_uses_one_rpc(make_desk):
    desk = make_desk({"sequence.load_ms": 33, "sequence.exposure_ms": 7, "sequence.readout_ms": 4})
    experiment = desk.prepare(REARRANGE, cycles=3, ideal=True)
    desk.core.rpc_delay_s = 1.0
    events = desk.core.record().events
    experiment.run()
    loads, lights, triggers = (extract_pulses(desk, events, name) for name in TTLS)
    with desk.log() as log:
        rounds = log.rounds
    assert set(loads[:, 1]) == {33_000_000} and set(lights[:, 1]) == {7_000_000}
    assert len(triggers) == len(lights) == len(rounds) >= 6
    assert rounds["timeline_s"] == pytest.approx(1e-9 * triggers[:, 0], abs=1e-9)
    # From one image to the next: exposure, readout, one RPC, the moves, and a little slack.
    moved = np.flatnonzero(rounds["played_us"])
    slack_s = np.diff(rounds["timeline_s"])[moved] - (0.007 + 0.004 + 1.0 + 1e-6 * rounds["played_us"][moved])
    assert len(moved) == 3 and (slack_s > 0).all() and (slack_s < 1e-3).all()


def test_sequence_applies_camera_lead_and_after_load_delay(make_desk):
    desk = make_desk({"sequence.camera_lead_ms": 3, "sequence.after_load_ms": 40})
    experiment = desk.prepare(REARRANGE, cycles=1, ideal=True)
    events = desk.core.record().events
    experiment.run()
    loads, lights, triggers = (extract_pulses(desk, events, name) for name in TTLS)
    assert set(lights[:, 0] - triggers[:, 0]) == {3_000_000} and set(lights[:, 1]) == {5_000_000}
    assert triggers[0, 0] - loads[0].sum() == 40_000_000
    assert desk.results["pca.summary.defect_free"] == 1


@pytest.mark.parametrize(("delay_s", "slow_count"), [(0.002, 0), (5.0, 2)])
def test_slow_host_reply_is_flagged(make_desk, caplog, delay_s, slow_count):
    desk = make_desk(rpc_delay_s=delay_s)
    desk.run(REARRANGE, cycles=2)
    assert desk.results["pca.summary.slow_cycles"] == slow_count
    assert caplog.text.count("The atoms waited 5000 ms") == bool(slow_count)
    with desk.log() as log:
        assert log.rounds["wait_s"] == pytest.approx(delay_s, abs=1e-4)


def test_fixed_period_is_exact_on_timeline(make_desk):
    desk = make_desk()
    experiment = desk.prepare(REARRANGE, cycles=4, period=0.09, ideal=True)
    events = desk.core.record().events
    experiment.run()
    assert np.diff(extract_pulses(desk, events, "pca_load")[:, 0]).tolist() == [90_000_000] * 3
    assert desk.results["pca.summary.late_cycles"] == 0


def test_too_short_period_is_reported(make_desk, caplog):
    desk = make_desk()
    desk.run(REARRANGE, cycles=4, period=0.001)
    assert desk.results["pca.summary.late_cycles"] == 3
    assert caplog.text.count("longer than the period of 0.001 s") == 1


def test_underflow_disables_outputs_and_run_continues(make_desk):
    desk = make_desk(select_backend("urukul"))
    experiment = desk.prepare(REARRANGE, cycles=2, ideal=True)
    virtual_lab = experiment.array.apparatus.virtual_lab
    off_states = []
    experiment.array.cycles.listeners.append(lambda record: off_states.append(virtual_lab.is_off))
    desk.core.inject_fault(stall_s=0.01)
    experiment.run()
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.FAILED, Outcome.DEFECT_FREE]
        assert b"underflow" in log.cycles["reason"][0]
    assert off_states == [True, True]


@pytest.mark.parametrize(
    ("error", "reason"), [(ValueError("a bug"), "ValueError: a bug"), (KeyboardInterrupt(), "interrupted")]
)
def test_exception_during_move_disables_outputs_and_is_logged(make_desk, error, reason):
    desk = make_desk(select_backend("urukul"))
    experiment = desk.prepare(REARRANGE, cycles=5, ideal=True)
    experiment.array.cycles.listeners.append(lambda record: desk.core.inject_fault(error=error))
    with pytest.raises(type(error)):
        experiment.run()
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.DEFECT_FREE, Outcome.FAILED]
        assert log.cycles["reason"][1].decode() == log.end_reason == desk.results["pca.end_reason"] == reason
    assert desk.results["pca.summary.failed"] == 1
    assert experiment.array.apparatus.virtual_lab.is_off


def test_sigterm_disables_active_tones(make_desk):
    """A real core runs no handler when its host is stopped, so the host must park it."""
    desk = make_desk(select_backend("urukul"))
    experiment = desk.prepare(REARRANGE)
    machine = experiment.array.cycles.machine
    target = experiment.array.lab.target_grids()[0]
    apparatus = experiment.array.apparatus
    machine.begin_cycle(0)
    program = machine.on_image(
        [Exposure(DetectionResult(np.zeros((8, 8), np.float32), ~target), 0.0)]
    ).program
    with pytest.raises(SystemExit), apparatus.acquire_hardware(apparatus.create_camera_client(None)):
        apparatus.sequencer.init()
        desk.core.inject_fault(error=EOFError())
        with pytest.raises(EOFError):
            apparatus.sequencer.play(program.words)
        assert not apparatus.virtual_lab.is_off
        signal.raise_signal(signal.SIGTERM)
    assert apparatus.virtual_lab.is_off
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_sequences_load_from_device_db(make_desk):
    from tests.experiments.user_experiments import SLOW_LOADING

    desk = make_desk({"sequence.device": "mine"}, {"mine": SLOW_LOADING})
    experiment = desk.prepare(REARRANGE, cycles=2, ideal=True)
    events = desk.core.record().events
    experiment.run()
    assert extract_pulses(desk, events, "pca_load")[:, 1] == pytest.approx(70_000_000, abs=1)
    assert desk.results["pca.summary.defect_free"] == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sequence.device": "pca_load"}, r"TTLOut have no @kernel method load\(\)"),
        ({"sequence.device": "typo"}, "'typo', which device_db.py lacks"),
    ],
)
def test_invalid_sequences_error_names_cause(make_desk, changes, message):
    with pytest.raises(InputError, match=message):
        make_desk(changes).prepare(REARRANGE)


def test_user_kernel_continues_after_caught_exception(make_desk):
    from tests.experiments.user_experiments import ExceptionSuppressingExperiment

    desk = make_desk(select_backend("urukul") | {"log.frames": "all"})
    experiment = desk.build(ExceptionSuppressingExperiment)
    experiment.prepare()
    desk.core.inject_fault(error=ValueError("a bug"))
    experiment.run()
    experiment.array.close()
    atoms, occupancies, logged = zip(*experiment.results, strict=True)
    assert atoms == (16, 16, 16) and all(occupancy[2:6, 2:6].all() for occupancy in occupancies)
    assert logged == (1, 2, 3)  # a cycle is not written while its atoms are in use
    with desk.log() as log:
        assert log.cycles["cycle"].tolist() == [0, 1, 2, 3] and log.end_reason == "finished"
        assert log.cycles["outcome"].tolist() == [Outcome.FAILED] + [Outcome.DEFECT_FREE] * 3
        assert (log.rounds["frame"] >= 0).all()


def test_assemble_outside_with_block_raises(make_desk):
    experiment = make_desk().build("pca_example.py")
    experiment.prepare()
    with pytest.raises(InputError, match="outside `with array:`"):
        experiment.shots()


def test_awg_error_fails_one_cycle(make_desk):
    desk = make_desk(select_backend("spectrum"))
    experiment = desk.prepare(REARRANGE, cycles=2, ideal=True)
    player = experiment.array.apparatus.player

    def fail_once(program):
        del player.load
        raise ControllerFault("the AWG hangs")

    player.load = fail_once
    experiment.run()
    with desk.log() as log:
        assert log.cycles[["outcome", "reason"]].tolist() == [(Outcome.FAILED, b"the AWG hangs"), (0, b"")]


@pytest.mark.parametrize("target", ["rv32g", "rv32ima", "cortexa9"])
@pytest.mark.parametrize("name", ["urukul", "phaser", "spectrum"])
def test_every_kernel_compiles(make_desk, name, target):
    """The simulated core accepts code that the compiler rejects, so this uses ARTIQ's real core."""
    from tests.experiments.user_experiments import ExceptionSuppressingExperiment

    desk = make_desk(select_backend(name), compile_only=True, target=target)
    compiled = []
    original_compile = desk.core.compile
    desk.core.compile = lambda *a, **k: compiled.append(original_compile(*a, **k)) or compiled[-1]
    desk.prepare(REARRANGE)
    # Rearrange includes all of a back end's code, which takes seconds to compile. The others add none.
    compiles_all = name == "spectrum" or os.environ.get("ARTIQ_PCA_COMPILE_ALL")
    if compiles_all:
        desk.prepare("pca_calibrate_imaging.py")
        desk.prepare("pca_scan_timing.py")
        desk.prepare("pca_benchmark_planners.py", planners="pca")
        for experiment_source, kernel in (
            ("pca_park.py", "run"),
            ("pca_example.py", "shots"),
            (ExceptionSuppressingExperiment, "run_shots"),
        ):
            experiment = desk.build(experiment_source)
            experiment.prepare()
            desk.core.precompile(getattr(experiment, kernel))
        desk.core.precompile(experiment.array.apparatus.sequencer.park)
    assert [library[:4] for _, library, *_ in compiled] == [b"\x7fELF"] * (8 if compiles_all else 1)


def test_ndscan_fragment_compiles(make_desk):
    pytest.importorskip("ndscan")
    desk = make_desk(select_backend("spectrum"), compile_only=True)
    scan = desk.build("pca_example_ndscan.py")
    scan.prepare()
    scan.fragment.array.prepare()
    assert desk.core.compile(scan.fragment.run_once, (), {})[1].startswith(b"\x7fELF")


def test_park_kernel_compiles_without_rpc(make_desk):
    desk = make_desk(select_backend("urukul"), compile_only=True)
    desk.devices.virtual_devices = {}  # as in artiq_compile
    embedded, *_ = desk.core.compile(desk.build("pca_park.py").run, (), {}, attribute_writeback=False)
    assert not embedded.has_rpc()


def test_dim_camera_is_tracked_and_uncertain_images_are_repeated(make_desk):
    desk = make_desk({"simulation.photons": 11})
    desk.run(REARRANGE, cycles=20)
    with desk.log() as log:
        rounds = log.rounds
        assert (log.read_tracked() != log.read_species()).any()
    is_repeated = (rounds["plan_start"] == rounds["plan_stop"])[:-1] & (rounds["round"][1:] > 0)
    assert is_repeated.any() and rounds["good"].all()
    assert desk.results["pca.summary.truly_defect_free"] >= 12
