import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from artiq_pca import Plan

SHOT = ["10.101", "010010", "100101", "011010"]


@pytest.fixture
def shot(tmp_path):
    (tmp_path / "tir n°1.txt").write_text("\n".join(SHOT))
    return tmp_path / "tir n°1.txt"


@pytest.fixture
def plan_runner(command):
    def run_plan(*arguments):
        status, out, err = command("plan", *arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return run_plan


def test_json_output_contains_plan_and_cost(plan_runner, shot):
    document = plan_runner(shot, "--target", "2x4", "--t1-us", 20)
    assert (document["initial"], document["target"]) == (SHOT, ["000000", "011110", "011110", "000000"])
    plan = Plan.from_dict(document)
    cost = document["cost"]
    assert plan.final[plan.target].all() and cost["time_us"] == plan.cost(20, 30).time_us > 0
    assert sum(stage["distance"] for stage in cost["stages"].values()) == cost["distance"]
    assert 0.9 < document["predicted_survival"] < 1


def test_text_report_matches_json_cost(command, plan_runner, shot):
    status, out, _ = command("plan", shot, "--target", "2x4")
    cost = plan_runner(shot, "--target", "2x4")["cost"]
    total = next(line for line in out.splitlines() if line.startswith("total")).split()[1:]
    metrics = [cost[key] for key in ("captures", "releases", "distance", "moves")]
    assert list(map(float, total)) == [*metrics, cost["time_us"] / 1e3, cost["atom_transfers"]]
    assert status == 0 and "Before: 3/8" in out and "After: 8/8" in out and "predicted" in out


def test_hardware_limits_apply_only_with_lab_file(command, plan_runner, shot, tmp_path):
    lab = tmp_path / "lab.toml"
    lab.write_text('[target]\npattern = "2x4"\n[aod.rows]\ntones = 1\n[aod.columns]\ntones = 1\n')
    document = plan_runner(shot, "--config", lab)
    assert document["hardware"] == "single" and document["played_us"] >= document["cost"]["time_us"]
    assert plan_runner(shot, "--target", "2x4", "--planner", "tetris")["planner"] == "tetris"
    status, _, err = command("plan", shot, "--config", lab, "--planner", "tetris")
    assert status == 2 and "'line' hardware" in err


def test_lab_file_with_other_shape_is_rejected(command, shot, tmp_path):
    (tmp_path / "lab.toml").write_text('[traps]\nrows = 6\ncolumns = 4\n[target]\npattern = "2x2"\n')
    status, _, err = command("plan", shot, "--config", tmp_path / "lab.toml")
    assert status == 2 and "is 4x6" in err and "is 6x4" in err


def test_clear_all_leaves_only_target_atoms(plan_runner, shot):
    final = Plan.from_dict(plan_runner(shot, "--target", "2x2", "--clear", "all")).final
    assert np.argwhere(final).tolist() == [[1, 2], [1, 3], [2, 2], [2, 3]]


def test_selected_shot_is_padded_with_seeded_reservoir_atoms(plan_runner, tmp_path):
    (tmp_path / "shots.csv").write_text("1,1,1,1,1,1\n1,0,1,1,1,0\n")
    arguments = (
        tmp_path / "shots.csv",
        "--shot",
        1,
        "--shot-size",
        "2x3",
        "--array",
        "6x7",
        "--target",
        "2x3",
    )
    first, repeated, other = (plan_runner(*arguments, "--seed", seed)["initial"] for seed in (1, 1, 2))
    assert [row[2:5] for row in first[2:4]] == ["101", "110"] and first == repeated != other


def test_real_shots_are_repaired(plan_runner, shared_data, referee):
    data_directory = shared_data / "aquila"
    shots = np.loadtxt(data_directory / "occupancy.csv", delimiter=",")
    for shot_index in np.argsort(shots.sum(axis=1))[:5]:
        arguments = (
            "--shot",
            shot_index,
            "--array",
            "15x15",
            "--target",
            data_directory / "arrangement.json",
        )
        document = plan_runner(data_directory / "occupancy.csv", *arguments)
        assert [int(symbol) for row in document["initial"][2:13] for symbol in row[2:13]] == shots[
            shot_index
        ].tolist()
        score = referee.score(document)
        assert score["vacancies"] == 0 and score["captures"] > 0


def test_shot_table_without_shot_flag_logs_hint(command, tmp_path, caplog):
    np.savetxt(tmp_path / "shots.csv", np.ones((3, 121)), "%d", ",")
    assert command("plan", tmp_path / "shots.csv", "--target", "11x11")[0] == 2
    assert "11x11 shot, choose one with --shot" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give --target"),
        (["--target", "5x5"], "does not fit in the 4x6 array"),
        (["--target", "2x6"], "Not enough atoms"),
        (["--target", "4x2"], "[0, 2] has no working trap"),
        (["--target", "2by2"], "ROWSxCOLUMNS"),
        (["--target", "2x2", "--planner", "tetriss"], "Did you mean 'tetris'"),
        (["--target", "2x2", "--array", "3x9"], "does not fit in --array 3x9"),
        (["--target", "2x2", "--picture", "out.bmp"], "must end in .png"),
        (["--target", "2x2", "--animation", "absent/out.gif"], "no folder"),
    ],
)
def test_invalid_arguments_exit_2(command, shot, arguments, message):
    status, out, err = command("plan", shot, *arguments, "--json")
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize(("shot_index", "message"), [(2, "from 0 to 1"), (0, "--shot-size")])
def test_invalid_shot_selection_exits_2(command, tmp_path, shot_index, message):
    (tmp_path / "shots.csv").write_text("1,1,1\n1,0,1\n")
    status, _, err = command("plan", tmp_path / "shots.csv", "--shot", shot_index, "--target", "1x1")
    assert status == 2 and message in err


def test_images_are_overwritten_only_with_flag(command, shot, tmp_path):
    pytest.importorskip("matplotlib")
    image_path = tmp_path / "plan.png"
    animation = tmp_path / "plan.gif"
    image_path.write_text("mine")
    arguments = ("plan", shot, "--target", "2x2", "--picture", image_path, "--animation", animation)
    assert command(*arguments)[0] == 2 and image_path.read_text() == "mine"
    assert command(*arguments, "--overwrite")[0] == 0
    with Image.open(image_path) as static_image, Image.open(animation) as animated_image:
        assert static_image.format == "PNG" and animated_image.n_frames > 10


def test_help_lists_the_planners_and_loads_no_heavy_library():
    script = (
        "import sys; from artiq_pca.cli.main import main\n"
        "try: main(['plan', '--help'])\n"
        "finally: print({'numba', 'matplotlib'} & set(sys.modules))"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "two-pass" in out and "compression" in out and out.endswith("set()\n")


def test_two_species_target_enables_two_species_planning(command, plan_runner, tmp_path):
    atoms = tmp_path / "atoms.csv"
    target = tmp_path / "target.txt"
    atoms.write_text("1,0,0,2\n0,2,1,0\n0,0,0,0\n")
    target.write_text("12\n")
    plan = Plan.from_dict(plan_runner(atoms, "--target", target, "--planner", "lanes"))
    assert plan.final_species.ravel()[4:8].tolist() == [0, 1, 2, 0]
    padded_initial = plan_runner(atoms, "--target", target, "--planner", "hha", "--array", "9x10")["initial"]
    assert set(padded_initial[0]) >= {"1", "2"}
    status, _, err = command("plan", atoms, "--target", "1x2")
    assert status == 2 and "line 1: cell 4 is '2'" in err


def test_multiple_aods_reduce_duration(plan_runner, shot):
    shot.write_text("10\n01\n")
    one_aod, four_aods = (
        plan_runner(shot, "--target", "10x10", "--array", "20x20", "--aods", n)["cost"] for n in (1, 4)
    )
    assert four_aods["time_us"] < one_aod["time_us"] / 2


def test_two_species_lab_plans_configured_pattern(plan_runner, tmp_path):
    lab = tmp_path / "lab.toml"
    atoms = tmp_path / "atoms.txt"
    lab.write_text('[target]\npattern = "2x2"\n[second_species]\nspecies = "Cs133"\ntraps = "halves"\n')
    atoms.write_text("1002\n0000\n0000\n1002\n")
    document = plan_runner(atoms, "--config", lab, "--planner", "pca")
    assert document["target"] == ["0000", "0120", "0120", "0000"] and Plan.from_dict(document).aods == 1
