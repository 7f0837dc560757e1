"""The experiment on real ARTIQ: under a master, over each back end's drivers, and through the compiler."""

import os
import tomllib
from pathlib import Path

import numpy as np
import pytest

from artiq_pca.alignment.methods import BOTH, LIGHT
from artiq_pca.alignment.steps import AlignmentFailed, ImageStep, TweezerImageStep
from artiq_pca.cameras.camera import CameraStatus
from artiq_pca.lab import load_lab
from artiq_pca.rf.compiler import Compiler
from tests.alignment.labs import (
    CHAIN,
    CHROMATIC,
    FAULTY,
    MIRRORED_COLUMNS,
    SECOND_FAULTY,
    SWAPPED,
    measure_true_errors,
)
from tests.experiments.harness import write_lab
from tests.experiments.master import Master
from tests.experiments.test_kernel import select_backend

pytestmark = pytest.mark.artiq

ALIGN = "pca_align_aod.py"
REARRANGE = "pca_rearrange.py"
QUICK = {"method": LIGHT, "spots": 10, "ideal": True}
COARSE_STEP_PROFILE = {"rf.staircase.max_ramp_steps": 4, "rf.staircase.max_site_steps": 8}  # fewer events
LATE_EXPOSURE = {"type": "local", "module": "tests.alignment.user_experiments", "class": "LateExposure"}


def test_alignment_under_master_makes_rearrangement_succeed(tmp_path):
    master = Master(tmp_path)
    (tmp_path / "device_db.py").write_text(
        "from artiq_pca.sim.device_db import simulated_crate\ndevice_db = simulated_crate()\n"
    )
    old = tmp_path / "lab.toml"
    write_lab(old, FAULTY | CHROMATIC | SWAPPED | MIRRORED_COLUMNS)
    text = old.read_text()
    with master:
        before = master.results(master.run(REARRANGE, cycles=5, seed=1))
        rid = master.run(ALIGN, method=BOTH, seed=1)
        results = master.results(rid)
        new = master.dataset("pca.alignment.lab_file")
        assert new == str(tmp_path / "lab-aligned-1.toml"), master.output()
        after = master.results(master.run(REARRANGE, cycles=5, seed=1, lab_file=new))
    assert (before["pca.summary.defect_free"], after["pca.summary.defect_free"]) == (0, 5)
    assert results["pca.summary.swapped"] and results["pca.summary.columns_mirrored"]
    assert not results["pca.summary.rows_mirrored"] and old.read_text() == text
    position_error, spread = measure_true_errors(load_lab(new))
    assert position_error < 0.06 and spread < 0.05


@pytest.mark.parametrize("name", ["urukul", "phaser", "spectrum"])
def test_alignment_succeeds_on_each_back_end(make_desk, name):
    desk = make_desk(FAULTY | SWAPPED | select_backend(name) | COARSE_STEP_PROFILE)
    experiment = desk.run(ALIGN, **QUICK)
    position_error, spread = measure_true_errors(load_lab(desk.results["pca.alignment.lab_file"]))
    assert position_error < 0.02 and spread < 0.02 and desk.results["pca.summary.arrival_after"] == 1
    assert experiment.apparatus.virtual_lab.is_off


@pytest.mark.parametrize(
    "fault", [{"error": KeyboardInterrupt()}, {"stall_s": 1.0}], ids=["Ctrl-C", "underflow"]
)
def test_error_with_active_tones_disables_outputs(make_desk, fault):
    from artiq.coredevice.exceptions import RTIOUnderflow

    desk = make_desk(FAULTY | select_backend("urukul") | {"sequence.device": "mine"}, {"mine": LATE_EXPOSURE})
    experiment = desk.prepare(ALIGN, **QUICK)
    lab, traces = experiment.apparatus.lab, desk.core.record().traces

    def yield_steps():
        yield ImageStep()
        desk.core.inject_fault(**fault)
        yield TweezerImageStep(Compiler(lab), ([2], [0, 3, 6]))

    with pytest.raises((KeyboardInterrupt, RTIOUnderflow)):
        experiment.executor.run(lab, yield_steps())
    events = np.concatenate(traces)
    assert set(events["axis"][events["amplitude"] > 0]) == {0, 1} and experiment.apparatus.virtual_lab.is_off


def test_tones_span_custom_imaging_sequence(make_desk):
    desk = make_desk(FAULTY | select_backend("urukul") | {"sequence.device": "mine"}, {"mine": LATE_EXPOSURE})
    experiment = desk.prepare(ALIGN, **QUICK)
    lab = experiment.apparatus.lab

    def yield_steps():
        return (yield ImageStep()), (yield TweezerImageStep(Compiler(lab), ([2], [4])))

    background_frame, tweezer_frame = experiment.executor.run(lab, yield_steps())
    assert tweezer_frame.max() > background_frame.max() + 500


def test_alignment_pauses_and_writes_nothing_on_error_or_termination(make_desk, capsys):
    from artiq.language.core import TerminationRequested

    desk = make_desk(FAULTY | {"aod.columns.band_min_mhz": 95})
    pause_requests = iter([False] * 12 + [True])
    pauses = []
    desk.scheduler.check_pause = lambda: next(pause_requests, False)
    desk.scheduler.pause = lambda: pauses.append(desk.core.bench.world.is_off)
    with pytest.raises(AlignmentFailed, match="outside the band"):
        desk.run(ALIGN, **QUICK)
    assert pauses == [True]

    def request_termination():
        raise TerminationRequested

    desk.scheduler.check_pause = lambda: True
    desk.scheduler.pause = request_termination
    desk.run(ALIGN, **QUICK)
    assert "No lab file" in capsys.readouterr().out and not list(desk.folder.glob("*aligned*"))


def test_alignment_uses_timing_arguments_and_proposes_changes(make_desk, capsys):
    rotated = {"simulation.array_rotation_deg": 5.0, "timing.t2_us": 5}
    desk = make_desk(FAULTY | rotated)
    desk.run(ALIGN, **QUICK, t2=40e-6)
    proposal = tomllib.loads(Path(desk.results["pca.proposal_file"]).read_text())
    assert (proposal["timing"], proposal["cycle"]) == ({"t2_us": 40}, {"planner": "auto"})
    assert proposal["traps"] == {"rotation_deg": pytest.approx(5, abs=0.1)}
    assert "artiq-pca accept" in capsys.readouterr().out
    assert measure_true_errors(load_lab(desk.results["pca.alignment.lab_file"]))[0] < 0.02


def test_default_method_never_exposes_the_camera_to_a_tweezer(make_desk, monkeypatch):
    from artiq_pca.experiments.align_executor import StepKernel

    monkeypatch.setattr(
        StepKernel, "take_tweezer_image", lambda *_: pytest.fail("a tweezer was on during an exposure")
    )
    desk = make_desk(FAULTY)
    experiment = desk.prepare(ALIGN, ideal=True)

    def request_termination():
        from artiq.language.core import TerminationRequested

        raise TerminationRequested

    # The methods with light begin with it, so the first few frames decide.
    desk.scheduler.check_pause = lambda: True
    desk.scheduler.pause = request_termination
    experiment.run()
    assert desk.results["pca.arguments.method"] == "atoms"


def test_em_gain_prevents_tweezer_images_unless_allowed(make_desk):
    desk = make_desk(FAULTY)
    desk.devices.get("pca_camera")._status = CameraStatus({"em_gain": 200})
    experiment = desk.prepare(ALIGN, **QUICK)
    traces = desk.core.record().traces
    with pytest.raises(AlignmentFailed, match="EM gain of 200"):
        experiment.run()
    assert not any(trace["amplitude"].any() for trace in traces)
    desk.run(ALIGN, **QUICK, allow_em_gain=True)
    assert desk.results["pca.summary.arrival_after"] == 1


@pytest.mark.parametrize("target", ["rv32g", "rv32ima", "cortexa9"])
@pytest.mark.parametrize("name", ["urukul", "phaser", "spectrum"])
def test_alignment_kernel_compiles(make_desk, name, target):
    from artiq_pca.experiments.align_executor import StepKernel

    # A back end's own code takes seconds, and is compiled for every target with Rearrange.
    if name != "spectrum" and not os.environ.get("ARTIQ_PCA_COMPILE_ALL"):
        pytest.skip("set ARTIQ_PCA_COMPILE_ALL")
    flattened = {"aod.rows.flattening": [[90, 1.0], [110, 0.8]]}
    desk = make_desk(FAULTY | select_backend(name) | flattened, compile_only=True, target=target)
    apparatus = desk.prepare(ALIGN).apparatus
    step_kernel = StepKernel(
        apparatus, apparatus.create_camera_client(None), apparatus.lab, iter([ImageStep()])
    )
    _, library, *_ = desk.core.compile(step_kernel.execute_steps, (), {}, attribute_writeback=False)
    assert library[:4] == b"\x7fELF"


@pytest.mark.parametrize("name", ["ideal", "spectrum-samples"])
def test_alignment_equalises_chain_comb_and_leaves_it_enabled(make_desk, name):
    desk = make_desk(CHAIN | {"rf.backend": name, "sequence.exposure_ms": 1})
    experiment = desk.run(ALIGN, **QUICK)
    assert measure_true_errors(load_lab(desk.results["pca.alignment.lab_file"]))[1] < 0.02
    assert desk.results["pca.summary.depth_spread_before"] > 0.2
    assert not experiment.apparatus.virtual_lab.is_off


def test_alignment_handles_two_aods_and_two_species(make_desk):
    species = {"second_species.species": "Cs133", "second_species.traps": "halves", "target.pattern": "2x4"}
    desk = make_desk(FAULTY | SECOND_FAULTY | species | {"cycle.planner": "auto"})
    desk.run(ALIGN, **QUICK)
    assert desk.results["pca.summary.aod_2.swapped"] and not desk.results["pca.summary.swapped"]
    aods = load_lab(desk.results["pca.alignment.lab_file"]).setup.aods
    assert max(measure_true_errors(aod.lab)[0] for aod in aods) < 0.05
