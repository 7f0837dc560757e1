"""A calibration is used only with the exposure and the trap positions that it was made for."""

import json
from dataclasses import replace

import numpy as np
import pytest

from artiq_pca.cli.main import main
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.conditions import Conditions
from artiq_pca.lab import load_lab
from artiq_pca.lab.traps import compute_checksum
from artiq_pca.sim.virtual_lab import VirtualLab

GRID = {"traps.rows": 4, "traps.columns": 5, "target.pattern": "2x2", "atoms.species": "Rb87"}
CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 8, "target.pattern": "1x3"}
POSITIONS_UM = [[0, 0], [0, 5], [0, 10], [5, 0], [5, 5], [6, 11]]
MOVED_UM = [[0, 0], [0, 5], [0, 10], [5, 0], [5, 5], [7.5, 12]]
LISTED = {"traps.positions_um": POSITIONS_UM, "target.sites": [0], "cycle.planner": "auto"}


def create_calibration(settings):
    lab = load_lab(None, settings)
    calibration = replace(VirtualLab(lab, seed=1).calibration(), conditions=Conditions.from_lab(lab))
    return Calibration.from_json(calibration.to_json())


@pytest.mark.parametrize(
    ("settings", "changes", "cause"),
    [
        (GRID, {"sequence.exposure_ms": 8}, "exposure_ms was 20, and is now 8"),
        (GRID, {"traps.column_pitch_um": 3.1}, "moved a trap by 0.2 um"),
        (GRID, {"traps.row_positions_um": [0, 3, 6.5, 9]}, "moved a trap"),
        (GRID, {"atoms.species": "Cs133"}, "the species was Rb87"),
        (LISTED, {"traps.positions_um": MOVED_UM}, "moved a trap"),
        (CHAIN, {"aod.columns.centre_mhz": 101.0}, "frequency of the chain by 1 MHz"),
        (CHAIN, {"aod.rows.centre_mhz": 100.5}, "frequency of the chain by 0.5 MHz"),
        (CHAIN, {"aod.columns.step_mhz": -1.0}, "frequency of the chain"),
        (CHAIN, {"aod.swap_axes": True}, "swap_axes"),
        (CHAIN, {"traps.source": "static"}, "traps.source"),
    ],
)
def test_changed_condition_is_rejected(settings, changes, cause):
    calibration = create_calibration(settings)
    calibration.check_matches_lab(load_lab(None, settings))
    with pytest.raises(InputError, match=cause):
        calibration.check_matches_lab(load_lab(None, settings | changes))


@pytest.mark.parametrize(
    ("settings", "changes"),
    [
        (GRID, {"traps.rotation_deg": 3, "aod.rows.centre_mhz": 101.0, "cycle.planner": "auto"}),
        (LISTED, {"traps.positions_um": MOVED_UM, "traps.aligned_checksum": compute_checksum(MOVED_UM)}),
        (CHAIN, {"aod.columns.flattening": [[90, 1.0], [110, 0.8]], "target.spacing_um": 4.0}),
    ],
)
def test_result_of_align_keeps_the_calibration_valid(settings, changes):
    conditions = create_calibration(settings).conditions
    assert conditions.find_lab_changes(load_lab(None, settings | changes)) == []


@pytest.mark.parametrize("damage", [{"exposure_ms": "long"}, {"positions_um": [[0, 0]]}])
def test_damaged_conditions_are_an_input_error(damage):
    document = json.loads(create_calibration(GRID).to_json())
    document["conditions"] |= damage
    with pytest.raises(InputError, match="damaged calibration: 'conditions'"):
        Calibration.from_json(json.dumps(document))


def test_commands_record_and_check_the_exposure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, exposure_ms in (("long.toml", 30), ("short.toml", 8)):
        settings = GRID | {"sequence.exposure_ms": exposure_ms, "traps.row_pitch_um": 3.5}
        (tmp_path / name).write_text(
            "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
        )
    world = VirtualLab(load_lab("long.toml"), seed=1)
    frames = []
    for _ in range(30):
        world.load()
        frames.append(world.expose())
    np.save("frames.npy", frames)
    assert (
        main(["calibrate", "frames.npy", "--config", "long.toml", "--output", "c.json", "--no-picture"]) == 0
    )
    run = ["run", "--loads", "frames.npy", "--calibration", "c.json", "--cycles", "1", "--target", "2x2"]
    assert main([*run, "--config", "long.toml", "--output", "1.hdf5"]) == 0
    assert main([*run, "--output", "2.hdf5"]) == 0
    assert main([*run, "--config", "short.toml", "--output", "3.hdf5"]) == 2
    assert "exposure_ms was 30, and is now 8" in capsys.readouterr().err
