import numpy as np
import pytest

from artiq_pca.imaging.calibration import Calibration
from artiq_pca.lab import load_lab
from artiq_pca.lab.toml_writer import format_lab_toml
from artiq_pca.sim.virtual_lab import VirtualLab

LAB = {"traps.rows": 6, "traps.columns": 6, "target.pattern": "2x2", "cycle.planner": "auto"}
SECOND = {"second_species.species": "Cs133", "second_species.traps": "halves"}


@pytest.fixture
def arguments(tmp_path):
    lab = load_lab(changes=LAB | SECOND)
    virtual_lab = VirtualLab(lab, seed=1)
    np.save(tmp_path / "frames.npy", [virtual_lab.load() or virtual_lab.expose(species=2) for _ in range(60)])
    (tmp_path / "lab.toml").write_text(format_lab_toml(lab))
    return ["calibrate", tmp_path / "frames.npy", "--output", tmp_path / "c.json", "--no-picture"]


def test_second_species_is_calibrated_on_dedicated_traps(command, arguments, tmp_path):
    assert command(*arguments, "--config", tmp_path / "lab.toml", "--species", 2)[0] == 0
    assert Calibration.load(tmp_path / "c.json").get_site_mask().sum(axis=0).tolist() == [0, 0, 0, 6, 6, 6]


def test_species_flag_is_required_and_validated(command, arguments, tmp_path):
    status, _, error = command(*arguments, "--config", tmp_path / "lab.toml")
    assert status == 2 and "--species 2 for Cs133" in error
    status, _, error = command(*arguments, "--species", 2)
    assert status == 2 and "[second_species]" in error
