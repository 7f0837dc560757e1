"""Calibrate imaging numbers the sites as the lab file does."""

import pytest

from artiq_pca.imaging.calibration import Calibration
from tests.imaging.test_numbering import generate_scattered_points

pytestmark = pytest.mark.artiq


def test_irregular_traps_are_calibrated_and_sorted(make_desk, capsys):
    desk = make_desk()
    positions = (4 * generate_scattered_points(40)).round(2).tolist()
    (desk.folder / "lab.toml").write_text(
        f"[traps]\npositions_um = {positions}\n[target]\nsites = [3, 8, 15, 21, 22, 39]\n"
        '[cycle]\nplanner = "auto"\n'
    )
    desk.run("pca_calibrate_imaging.py", frames=40, seed=1)
    assert f"Lab: {desk.folder / 'lab.toml'}" in capsys.readouterr().out
    calibration = Calibration.from_json(desk.stored.get("pca.virtual.calibration"))
    assert calibration.array_shape == (40,)
    desk.run("pca_rearrange.py", cycles=3, seed=1, ideal=True)
    with desk.log() as log:
        assert Calibration.from_json(log.calibration_jsons[0]).frame_count == 40
    assert "3 cycles, 100.0% defect-free" in capsys.readouterr().out
