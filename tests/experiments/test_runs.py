"""Arguments, calibrations and the decisions between cycles, in this process."""

import errno
import subprocess
import sys

import numpy as np
import pytest

from artiq_pca.cycle.records import Outcome
from artiq_pca.cycle.run_statistics import ConsecutiveFailureError
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.log.crash_safe_io import OrderedFile
from tests.experiments.harness import write_lab
from tests.experiments.master import PROJECT_ROOT

pytestmark = pytest.mark.artiq

REARRANGE = "pca_rearrange.py"
CALIBRATE = "pca_calibrate_imaging.py"


def test_repository_scan_imports_no_slow_library():
    # ARTIQ and ndscan import SciPy themselves, so record each importer rather than the loaded modules.
    code = """
import builtins, glob, artiq.tools
slow_imports = set()
original_import = builtins.__import__
def record_import(name, importer=None, *arguments, **options):
    importer_name = (importer or {}).get("__name__", "")
    if importer_name.startswith(("artiq_pca", "file_import_")):
        if name.partition(".")[0] in ("numba", "scipy", "pydantic", "matplotlib"):
            slow_imports.add((importer_name, name))
    return original_import(name, importer, *arguments, **options)
builtins.__import__ = record_import
for file in glob.glob("repository/*.py"):
    artiq.tools.file_import(file)
import sys
print(sorted(slow_imports) + sorted({"numba", "pydantic", "matplotlib"} & set(sys.modules)))
"""
    process = subprocess.run([sys.executable, "-c", code], cwd=PROJECT_ROOT, capture_output=True, text=True)
    assert process.stdout.strip() == "[]", process.stderr


def test_arguments_override_lab_file_only_when_set(make_desk):
    in_file = {"timing.t1_us": 44, "timing.speed_um_per_ms": 120, "cycle.planner": "hca", "cycle.rounds": 7}
    desk = make_desk(in_file | {"log.frames": "failures"})
    lab = desk.prepare(REARRANGE).array.lab
    assert (lab.t1_us, lab.t2_us, lab.cycle.planner, lab.cycle.rounds) == (44, 25, "hca", 7)
    assert (desk.results["pca.arguments.t2"], desk.results["pca.arguments.keep_frames"]) == (
        25e-6,
        "failures",
    )

    (desk.folder / "my target.txt").write_text("110\n011\n")
    overrides = {"t1": 17e-6, "t2": 21e-6, "planner": "pca", "rounds": 1, "keep_frames": "none"}
    lab = desk.prepare(REARRANGE, target='"my target.txt" ', **overrides).array.lab
    assert (lab.t1_us, lab.t2_us, lab.cycle.rounds, lab.target_grids()[0].sum()) == (17, 21, 1, 4)
    assert {name: desk.results[f"pca.arguments.{name}"] for name in overrides} == overrides


@pytest.mark.parametrize(
    ("file", "arguments", "message"),
    [
        (REARRANGE, {"t1": 35.0}, "t1 is 35. Give 0 to 0.01 seconds"),
        (REARRANGE, {"t1": -1e-6}, "t1 is -1e-06"),
        (REARRANGE, {"period": float("nan")}, "period is nan"),
        (REARRANGE, {"period": 1e12}, r"period is 1e\+12"),
        (REARRANGE, {"cycles": -1}, "cycles is -1"),
        (REARRANGE, {"target": 20}, "Give text"),
        (REARRANGE, {"target": "20x20"}, "does not fit"),
        (REARRANGE, {"lab_file": "absent.toml"}, "absent.toml"),
        (CALIBRATE, {"frames": 3}, "Give 20 to"),
        ("pca_scan_timing.py", {"t1": {"ty": "ExplicitScan", "sequence": []}}, "0 x 6 points"),
        ("pca_scan_timing.py", {"t2": {"ty": "NoScan", "value": 30.0}}, "t2_us"),
        ("pca_benchmark_planners.py", {"planners": "pca, lasp"}, "Did you mean 'lsap'"),
        ("pca_benchmark_planners.py", {"planners": "tetris"}, "needs 'line' hardware"),
    ],
)
def test_invalid_argument_is_rejected_in_prepare(make_desk, file, arguments, message):
    with pytest.raises(InputError, match=message):
        make_desk().prepare(file, **arguments)


def test_scan_skips_unplayable_settings(make_desk, caplog):
    desk = make_desk({"rf.backend": "urukul"})
    t1 = {"ty": "NoScan", "value": 50e-6}
    t2 = {"ty": "ExplicitScan", "sequence": [30e-6, 2e-6]}
    desk.run("pca_scan_timing.py", t1=t1, t2=t2, shots=2, ideal=True)
    assert "1 of 2 settings are left out" in caplog.text
    assert np.array_equal(desk.results["pca.scan.survival"], [[np.nan, 1.0]], equal_nan=True)
    assert desk.results["pca.scan.recommended_t2"] == 30e-6


def test_repeated_loading_failure_stops_run(make_desk):
    desk = make_desk(
        {"simulation.loading_probability": 0.05, "cycle.stop_after_empty_cycles": 3, "cycle.reloads": 1}
    )
    with pytest.raises(ConsecutiveFailureError, match="Loading has collapsed"):
        desk.run(REARRANGE, cycles=0, resubmit_after=1.0)
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.TOO_FEW_ATOMS] * 3
        assert log.end_reason.startswith("Loading has collapsed")


def test_full_disk_stops_run_disables_outputs_and_preserves_log(make_desk, monkeypatch):
    def raise_disk_full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    desk = make_desk()
    experiment = desk.prepare(REARRANGE, cycles=0)
    experiment.array.cycles.listeners.append(
        lambda record: monkeypatch.setattr(OrderedFile, "commit", raise_disk_full)
    )
    with pytest.raises(InputError, match="No space left"):
        experiment.run()
    with desk.log() as log:
        assert len(log.cycles) == desk.results["pca.summary.cycles"] == 1
    assert experiment.array.apparatus.virtual_lab.is_off


def test_repeated_rid_does_not_overwrite_log(make_desk):
    desk = make_desk()
    desk.run(REARRANGE, cycles=1)
    desk.run(REARRANGE, cycles=2)
    assert desk.results["pca.log_file"] == "000000000-Rearrange-2.hdf5"
    assert len(list(desk.folder.glob("*.hdf5"))) == 2


def test_pause_closes_core_and_discards_stale_frames(make_desk, monkeypatch):
    desk = make_desk()
    experiment = desk.prepare(REARRANGE, cycles=4, ideal=True)
    steps = []
    close = desk.core.close

    def simulate_other_run():
        steps.append("pause")
        desk.devices.get("pca_camera").feed_frame(np.zeros((5, 5), np.uint16))

    monkeypatch.setattr(desk.core, "close", lambda: steps.append("close") or close())
    desk.scheduler.check_pause = lambda: experiment.statistics.cycles == 2 and not steps
    desk.scheduler.pause = simulate_other_run
    experiment.run()
    assert steps == ["close", "pause", "close"]
    with desk.log() as log:
        assert log.cycles["cycle"].tolist() == [0, 1, 2, 3] and not log.cycles["outcome"].any()


# Refills are corrected only once a fall of the signal has caused a warning, and thus a new load.
@pytest.mark.parametrize(("mode", "max_lag_px"), [("new load", 0.8), ("refill", 2.0)])
def test_kernel_run_follows_drift(make_desk, mode, max_lag_px):
    desk = make_desk({"simulation.drift_px_per_min": [0.0, 100.0]})
    desk.run(REARRANGE, cycles=150, mode=mode)
    with desk.log() as log:
        last_round = log.rounds[-1]
        duration_min = (last_round["timeline_s"] - log.rounds[0]["timeline_s"]) / 60
        assert 100 * duration_min > 5
        assert last_round["applied_column_shift_px"] == pytest.approx(100 * duration_min, abs=max_lag_px)
    assert desk.results["pca.summary.truly_defect_free"] >= 140


def test_drift_ends_run_and_queues_calibration_and_remaining_cycles(make_desk):
    desk = make_desk({"simulation.drift_px_per_min": [0.0, 200.0]})
    submitted = []
    desk.scheduler.expid = {"file": REARRANGE, "arguments": {}}
    desk.scheduler.submit = lambda **run: submitted.append(run)
    desk.run(REARRANGE, cycles=500, recalibrate="on drift")
    calibration, continuation = submitted
    assert (calibration["expid"]["class_name"], calibration["priority"]) == ("CalibrateImaging", 1)
    completed_cycles = desk.results["pca.summary.cycles"]
    assert 10 <= completed_cycles < 200 and "due_date" not in continuation

    desk = make_desk()
    desk.scheduler.expid = continuation["expid"]
    desk.run(REARRANGE, cycles=completed_cycles + 2)
    assert desk.results["pca.summary.cycles"] == 2


def test_calibration_reuses_orientation_and_is_unchanged_on_failure(make_desk):
    desk = make_desk({"traps.columns": 6})

    def load_stored_calibration():
        return Calibration.from_json(desk.stored.get("pca.virtual.calibration"))

    desk.run(CALIBRATE, frames=60, orientation="flip rows")
    desk.run(CALIBRATE, frames=70)
    assert (
        load_stored_calibration().frame_count == 70
        and load_stored_calibration().sites[0, 0] > load_stored_calibration().sites[-1, 0]
    )
    with pytest.raises(InputError, match=r"unchanged, and the frames are in .*npy"):
        desk.run(CALIBRATE, frames=40, lab_file=write_lab("dark.toml", {"simulation.photons": 0}))
    assert load_stored_calibration().frame_count == 70
    assert len(np.load(next(desk.folder.glob("*.npy")))) == 40


def test_real_apparatus_ignores_simulated_calibration(make_desk):
    desk = make_desk({"rf.backend": "spectrum"}, compile_only=True)
    desk.stored.set("pca.virtual.calibration", "{}")
    with pytest.raises(InputError, match="no imaging calibration yet"):
        desk.run(REARRANGE)
