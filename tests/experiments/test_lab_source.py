"""A run finds and reports the user's lab and its calibration, for any directory layout of the master."""

import shutil
import subprocess

import pytest

from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.log.reader import LogReader
from tests.experiments.harness import write_lab
from tests.experiments.master import PROJECT_ROOT, Master

pytestmark = pytest.mark.artiq

REARRANGE = "pca_rearrange.py"
CALIBRATE = "pca_calibrate_imaging.py"
LATE_IMPORT = """
from artiq.experiment import EnvExperiment

class Late(EnvExperiment):
    def build(self):
        from artiq_pca.experiments.lab_source import find_lab
        self.shape = find_lab("beside the master.toml", {}).traps.shape

    def run(self):
        self.set_dataset("shape", self.shape)
"""


def run_git(directory, *arguments):
    subprocess.run(
        ["git", "-c", "user.name=t", "-c", "user.email=t@t", *arguments], cwd=directory, check=True
    )


def test_committed_lab_is_found_under_git_with_symlinked_results(tmp_path):
    pytest.importorskip("pygit2")
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    directory, clone, disk = (tmp_path / name for name in ("master", "clone", "data disk"))
    for path in (directory, clone / "atoms", disk):
        path.mkdir(parents=True)
    master = Master(directory, "-g", "-r", "bare")
    try:
        (directory / "results").symlink_to(disk, target_is_directory=True)
    except OSError:
        pytest.skip("this account may not make links")
    shutil.copy(PROJECT_ROOT / "repository" / REARRANGE, clone / "atoms")
    (clone / "late.py").write_text(LATE_IMPORT)
    (clone / "atoms" / "pair.txt").write_text("11\n")
    write_lab(clone / "atoms" / "lab.toml", {"traps.columns": 7, "sequence.load_ms": 1})
    write_lab(directory / "beside the master.toml", {"traps.rows": 9})
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "lab"]):
        run_git(clone, *arguments)
    run_git(directory, "clone", "-q", "--bare", clone, "bare")
    with master:
        rid = master.run(f"atoms/{REARRANGE}", cycles=1, target="pair.txt", recalibrate="after each run")
        assert master.results(rid)["pca.lab_source"].startswith("atoms/lab.toml of the repository, at commit")
        assert "Lab: atoms/lab.toml of the repository" in master.output()
        with LogReader(master.find_result_file(rid, ".hdf5")) as log:
            assert log.target.shape == (8, 7) and log.target.sum() == 2
        assert master.results(master.wait_for_run(rid + 1))["pca.summary.sites"] == 56
        assert master.results(master.run("late.py"))["shape"].tolist() == [9, 8]


def test_built_in_lab_is_reported(make_desk, capsys):
    desk = make_desk()
    (desk.folder / "lab.toml").unlink()
    desk.build("pca_park.py").prepare()
    assert f"the built-in lab, since there is no lab.toml in {desk.folder}" in capsys.readouterr().out


def test_calibration_persists_per_lab_after_tuning_or_renaming(make_desk):
    desk = make_desk()
    other_lab_file = write_lab("other.toml", {"sequence.exposure_ms": 9})
    desk.run(CALIBRATE, frames=41)
    desk.run(CALIBRATE, frames=42, lab_file=other_lab_file)

    def get_calibration_frame_count(**arguments):
        desk.run(REARRANGE, cycles=1, **arguments)
        with desk.log() as log:
            return Calibration.from_json(log.calibration_jsons[0]).frame_count

    tuned = write_lab("tuned.toml", {"timing.t1_us": 50, "target.pattern": "3x3"})
    assert [get_calibration_frame_count(lab_file=file) for file in ("", other_lab_file, tuned)] == [
        41,
        42,
        41,
    ]
    assert get_calibration_frame_count(lab_file=write_lab("third.toml", {"name": "third"})) not in (41, 42)


def test_real_lab_rejects_calibration_for_other_exposure(make_desk):
    desk = make_desk()
    text = desk.prepare(REARRANGE).array.apparatus.load_calibrations()[0].to_json()
    desk = make_desk({"rf.backend": "urukul"}, compile_only=True)
    desk.core.precompile = lambda kernel: kernel  # none is run, and Urukul's take seconds
    lab_apparatus = desk.prepare(CALIBRATE).apparatus
    lab_apparatus.store_result("calibration", text)
    assert lab_apparatus.load_calibrations()[0].to_json() == text
    other_lab_file = write_lab("other.toml", {"rf.backend": "urukul", "sequence.exposure_ms": 9})
    with pytest.raises(InputError, match="no imaging calibration for this lab"):
        desk.prepare(CALIBRATE, lab_file=other_lab_file).apparatus.load_calibrations()


def test_lab_id_is_stable_under_alignment_corrections(make_desk):
    desk = make_desk()
    bent = [[0, 0], [0, 5], [6, 5], [6, 12]]
    aligned = [[0.1, 0], [0.2, 5.1], [6.1, 4.8], [6.4, 11.9]]
    straight = [[0, 0], [0, 5], [0, 10], [0, 15]]

    def create_apparatus(positions):
        (desk.folder / "lab.toml").write_text(f"traps.positions_um = {positions}\ntarget.sites = [0]\n")
        return desk.prepare(CALIBRATE).apparatus

    create_apparatus(bent).store_result("orientation", "bent")
    create_apparatus(straight).store_result("orientation", "straight")
    assert [
        create_apparatus(positions_um).load_result("orientation") for positions_um in (aligned, straight)
    ] == [
        "bent",
        "straight",
    ]
