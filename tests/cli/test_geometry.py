"""The commands on labs with irregular geometry, and on the lab file in the working directory."""

import json
import math

import numpy as np
import pytest

from artiq_pca import InputError, load_lab
from tests.referees import micrometres


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def generate_scattered_points(count=40, seed=1):
    rng = np.random.default_rng(seed)
    points = []
    while len(points) < count:
        point = rng.uniform(0, 45, 2)
        if all(math.dist(point, other) > 4.5 for other in points):
            points.append(point.round(3).tolist())
    return points


def write_scattered_lab(working_directory):
    points = generate_scattered_points()
    text = f"[traps]\npositions_um = {points}\nclearance_um = 2.0\n[target]\nsites = {list(range(12))}\n"
    (working_directory / "lab.toml").write_text(text + 'clear = "none"\n[aod]\nhardware = "single"\n')


def write_register(working_directory, points, register_format="pulser"):
    atoms = [{"name": f"q{n}", "x": x, "y": y} for n, (y, x) in enumerate(points)]
    braket = {"sites": [[1e-6 * x, 1e-6 * y] for y, x in points], "filling": [1] * len(points)}
    (working_directory / "register.json").write_text(
        json.dumps({"register": atoms} if register_format == "pulser" else braket)
    )
    return working_directory / "register.json"


RING = [[8 * math.sin(n * math.tau / 11), 8 * math.cos(n * math.tau / 11)] for n in range(11)]
ROTATION = math.radians(1)
ROTATED_SQUARE = [
    [
        5 * (r * math.cos(ROTATION) + c * math.sin(ROTATION)),
        5 * (c * math.cos(ROTATION) - r * math.sin(ROTATION)),
    ]
    for r in range(5)
    for c in range(5)
]


def test_scattered_traps_run_with_one_tweezer(command, working_directory, caplog):
    write_scattered_lab(working_directory)
    status, out, _ = command("run", "--config", "lab.toml", "--cycles", 5, "--ideal", "--seed", 0, "--json")
    assert (status, json.loads(out)["truly_defect_free"]) == (0, 5)
    assert "the planner is 'auto'" in caplog.text


def test_plan_for_listed_traps_is_valid_drawn_and_played(command, working_directory):
    pytest.importorskip("matplotlib")
    write_scattered_lab(working_directory)
    (working_directory / "shot.txt").write_text("01" * 20)
    status, out, _ = command("plan", "shot.txt", "--config", "lab.toml", "--json", "--picture", "plan.png")
    score = micrometres.score(json.loads(out))
    assert (status, score["vacancies"], score["hardware"]) == (0, 0, "single")
    (working_directory / "plan.json").write_text(out)
    assert command("waveform", "plan.json")[0] == 0
    assert "12/12" in command("plan", "shot.txt", "--config", "lab.toml")[1]
    (working_directory / "shot.txt").write_text("01" * 19)
    status, _, err = command("plan", "shot.txt", "--config", "lab.toml")
    assert status == 2 and "38 sites" in err and "40 traps" in err


@pytest.mark.parametrize(("points", "register_format"), [(RING, "pulser"), (ROTATED_SQUARE, "braket")])
def test_register_of_any_shape_runs(command, working_directory, points, register_format):
    path = write_register(working_directory, points, register_format)
    lab = load_lab(changes={"target.pattern": path})
    assert lab.geometry.positions_um[lab.target_grids()[0]] == pytest.approx(np.array(points), abs=1e-5)
    status, out, _ = command("run", "--target", path, "--cycles", 3, "--ideal", "--seed", 0, "--json")
    assert (status, json.loads(out)["truly_defect_free"]) == (0, 3)


def test_register_is_matched_to_listed_traps_or_rejected(working_directory):
    write_scattered_lab(working_directory)
    points = (np.array(generate_scattered_points())[[7, 3, 30]] - 100).tolist()
    lab = load_lab("lab.toml", {"target.pattern": write_register(working_directory, points)})
    assert np.flatnonzero(lab.target_grids()[0]).tolist() == [3, 7, 30]
    points[2][0] += 0.5
    with pytest.raises(InputError, match=r"site 'q2'.*fits no trap"):
        load_lab("lab.toml", {"target.pattern": write_register(working_directory, points)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traps.rows": 5}, "rows describes a grid"),
        ({"target.sites": [40]}, "40 is outside the 40-trap array"),
        ({"target.pattern": "3x3"}, "target.sites"),
        ({"traps.dead": [[0, 1]]}, "Give its number"),
        ({"traps.dead": [3]}, "site 3 has no working trap"),
        ({"aod.rows.frequencies_mhz": [99, 100]}, "put any distortion into the positions"),
    ],
)
def test_settings_incompatible_with_listed_traps_are_rejected(working_directory, changes, message):
    write_scattered_lab(working_directory)
    with pytest.raises(InputError, match=message):
        load_lab("lab.toml", changes)


def test_explicit_planner_is_not_replaced(command, working_directory):
    write_scattered_lab(working_directory)
    status, _, err = command("check", "--planner", "pca")
    assert status == 2 and "'pca' needs a grid" in err


def test_check_waveform_and_plan_read_the_lab_in_the_working_directory(command, working_directory):
    assert json.loads(command("check", "--shots", 1, "--json")[1])["lab"] == "the built-in lab"
    (working_directory / "lab.toml").write_text('[timing]\nt2_us = 2\n[rf]\nbackend = "urukul"\n')
    status, out, err = command("check")
    assert status == 2 and "lab.toml" in out and "cannot play t2 = 2 us" in err
    assert command("waveform")[0] == 2
    (working_directory / "shot.txt").write_text("1000\n")
    assert "cannot play t2 = 2 us" in command("plan", "shot.txt", "--target", "1x1")[2]


@pytest.mark.parametrize(("gap_um", "warned"), [(0.2, True), (3, False)])
def test_check_warns_of_insufficient_clearance(command, working_directory, gap_um, warned):
    rows = [0, 3, 6, 6 + gap_um, 12, 15]
    (working_directory / "lab.toml").write_text(
        f'[traps]\nrows = 6\nrow_positions_um = {rows}\n[target]\npattern = "6x6"\n'
    )
    report = json.loads(command("check", "--json", "--shots", 3)[1])
    assert any("closer than 1.8 um" in warning for warning in report["warnings"]) == warned
    assert report["tweezer_light"] == pytest.approx(32.0**-4)


@pytest.mark.parametrize("name", ["paper", "lanes", "kagome"])
def test_each_example_is_written_as_a_playable_lab(command, working_directory, name):
    assert command("init", "--example", name, "--lab-only")[0] == 0
    status, out, _ = command("check", "--json", "--shots", 2)
    assert (status, json.loads(out)["warnings"]) == (0, [])
    assert (load_lab("lab.toml") == load_lab()) == (name == "paper")
    assert command("init", "--example", "lanes" if name != "lanes" else "paper", "--lab-only")[0] == 2
