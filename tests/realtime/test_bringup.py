"""The two bring-up experiments, on the simulated crate."""

from importlib.util import find_spec

import numpy as np
import pytest

from artiq_pca import InputError, load_lab
from artiq_pca.rf.patterns import build_random_plan, build_wide_load_test
from tests.experiments.conftest import make_desk  # noqa: F401
from tests.realtime.crate import compile_kernel, get_artiq_version

# ruff: noqa: F811 (a fixture from another directory)
pytestmark = pytest.mark.artiq


def select_crate_backend():
    if get_artiq_version() >= 9:
        return "phaser"
    return "urukul"


@pytest.mark.parametrize(("backend", "event_ns"), [("urukul", 700), ("phaser", 1800)])
def test_advised_event_time_is_safe_on_measured_core(make_desk, capsys, backend, event_ns):
    from tests.realtime.kernels import Rig

    if backend == "phaser" and get_artiq_version() < 9:
        pytest.skip("needs ARTIQ 9")
    desk = make_desk({"rf.backend": backend}, event_ns=event_ns)
    desk.run("pca_event_rate.py", repeats=25)
    advised_ns = desk.results["pca.bringup.advised_event_ns"]
    assert ("too short" in capsys.readouterr().out) == (event_ns > 1000)
    assert desk.core.bench.world.is_off
    # The simulated core models only event time, whereas the budget includes arithmetic, so less suffices.
    assert 0.75 * event_ns < advised_ns < 1.25 * event_ns
    lab = load_lab(desk.lab_file, {"rf.core.event_ns": advised_ns, "timing.t1_us": 15, "timing.t2_us": 15})
    rig = Rig(lab, desk.devices)
    rig.init()
    for plan in (build_wide_load_test(rig.compiler, 30), build_random_plan(rig.compiler, 0)):
        rig.play(plan)
        assert (rig.world.atoms == plan.final).all()


def test_event_rate_experiment_rejects_backend_without_events(make_desk):
    with pytest.raises(InputError, match="is for Urukul and Phaser"):
        make_desk().prepare("pca_event_rate.py")


@pytest.mark.parametrize("backend", ["ideal", "urukul", "spectrum"])
def test_scope_pattern_follows_each_trigger_and_ends_off(make_desk, backend):
    if backend == "spectrum" and find_spec("spcm") is None:
        pytest.skip("needs spcm")
    desk = make_desk({"rf.backend": backend})
    experiment = desk.prepare("pca_scope_pattern.py", repeats=3, trigger_ttl="pca_load", t1=20e-6)
    recording = desk.core.record()
    experiment.run()
    channel = desk.devices.get("pca_load").channel
    triggers = [
        time for time, event_channel, _, level in recording.events if event_channel == channel and level
    ]
    trace = np.concatenate(recording.traces)
    active_times_ns = trace["time_ns"][trace["amplitude"] > 0]
    assert len(triggers) == 3 and min(np.diff(triggers)) > 10e6
    assert len(set(np.diff(np.searchsorted(active_times_ns, [*triggers, 2**62])))) == 1
    assert active_times_ns[0] > triggers[0] and desk.core.bench.world.is_off


@pytest.mark.parametrize(
    ("file", "kernel"), [("pca_event_rate.py", "run_trials"), ("pca_scope_pattern.py", "play")]
)
@pytest.mark.parametrize("target", ["rv32g", "rv32ima", "cortexa9"])
def test_bringup_kernels_compile(make_desk, file, kernel, target):
    desk = make_desk({"rf.backend": select_crate_backend()}, target=target)
    experiment = desk.prepare(file)
    assert compile_kernel(desk.core, getattr(experiment, kernel))[:4] == b"\x7fELF"
