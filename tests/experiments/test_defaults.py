"""An experiment plays the derived timing, and rejects a lab whose unset timing would lose its atoms."""

import pytest

from artiq_pca.errors import Unplayable

pytestmark = pytest.mark.artiq

RUBIDIUM = {"atoms.species": "Rb87", "traps.depth_uk": 1000.0, "traps.waist_um": 0.9}


def test_log_contains_derived_timing(make_desk):
    desk = make_desk(RUBIDIUM)
    desk.run("pca_rearrange.py", cycles=1, ideal=True)
    with desk.log() as log:
        assert log.cycles["t2_us"].tolist() == [45]
        assert log.lab.timing.sweep == "constant-jerk"


def test_lossy_default_timing_is_rejected_in_prepare(make_desk):
    with pytest.raises(Unplayable, match=r"timing\.t2_us are unset"):
        make_desk(RUBIDIUM | {"aod.depth_uk": 500.0}).prepare("pca_rearrange.py")
