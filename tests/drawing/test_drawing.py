import io

import numpy as np
import pytest
from PIL import Image

import artiq_pca
from artiq_pca.cycle.state_machine import CycleMachine
from artiq_pca.drawing.terminal import format_rearrangement
from artiq_pca.drawing.timed_steps import iter_timed_steps
from tests.analysis.logs import CHAIN_LAB


def parse_grid(*rows):
    return np.array([[symbol == "1" for symbol in row] for row in rows])


def test_terminal_output_uses_ascii_on_legacy_code_page():
    before = parse_grid("100", "011")
    after = parse_grid("110", "001")
    target = parse_grid("110", "000")
    text = format_rearrangement(
        before, after, target, parse_grid("110", "111"), parse_grid("000", "010"), encoding="cp1252"
    )
    assert text.splitlines() == [
        "Before: 1/2    After: 2/2",
        "# o            # #",
        ". X +          . . +",
        "o vacancy  X unwanted atom  # atom on target  + spare atom  . empty trap",
    ]


def test_downsampled_terminal_output_preserves_single_vacancy():
    full = np.ones((250, 143), bool)
    after = full.copy()
    after[200, 77] = False
    lines = format_rearrangement(full, after, full, full, width=80, encoding="utf-8").splitlines()
    assert max(map(len, lines)) <= 80 and len(lines) < 70
    assert "".join(lines[:-2]).count("○") == 1 and "5x5 sites" in lines[-1]


@pytest.mark.parametrize("planner", ["pca", "tetris", "ebadi"])
def test_timed_steps_match_plan(planner):
    atoms = np.random.default_rng(3).random((9, 9)) < 0.6
    plan = artiq_pca.plan(atoms, np.pad(np.ones((5, 5), bool), 2), planner, clear="all")
    travel = 0
    trapped = plan.initial.copy()
    for step in iter_timed_steps(plan, 35, 30, "constant-speed"):
        travel += np.abs(step.held_to - step.held_from).sum() / plan.geometry.pitch_um
        trapped.flat[step.sites] = step.op == "release"
    assert (trapped == plan.final).all()
    assert (step.end_us, travel) == (plan.cost().time_us, plan.cost().atom_travel)


@pytest.mark.parametrize(("start", "paths"), [("1001", [[[0, 0], [3, 0]]]), ("0101", [])])
def test_plan_plot_draws_each_sweep(start, paths):
    pytest.importorskip("matplotlib")
    from matplotlib.collections import LineCollection

    from artiq_pca.drawing.plan_plot import draw_plan

    figure = draw_plan(artiq_pca.plan(parse_grid(start), parse_grid("0100")))
    figure.savefig(io.BytesIO())
    (lines,) = [
        collection for collection in figure.axes[1].collections if isinstance(collection, LineCollection)
    ]
    assert (3 * np.round(np.divide(lines.get_segments(), 3))).tolist() == paths


def test_animation_moves_atom_monotonically():
    pytest.importorskip("matplotlib")
    from artiq_pca.drawing.plan_plot import save_animation

    file = io.BytesIO()
    positions = []
    save_animation(artiq_pca.plan(parse_grid("1000"), parse_grid("0001")), file)
    with Image.open(file) as animation:
        for frame_index in range(1, animation.n_frames - 1):
            animation.seek(frame_index)
            red, _, blue = np.asarray(animation.convert("RGB"), int).T
            positions.append(np.median(np.nonzero(red - blue > 150)[0]))
    assert positions[-1] - positions[0] > 50 and (np.diff(positions) >= 0).all()


def test_terminal_output_distinguishes_species_and_wrong_species():
    before, after, target = (np.array([row], np.uint8) for row in ([2, 0, 1, 2], [1, 2, 0, 2], [1, 2, 0, 0]))
    text = format_rearrangement(
        before, after, target, target >= 0, species_names=("Rb", "Cs"), encoding="ascii"
    )
    assert text.splitlines()[:2] == ["Before: 0/2    After: 2/2", "! u + *        # @ . *"]
    assert all(
        entry in text for entry in ("! wrong species", "u vacancy for Cs", "@ Cs on target", "+ spare Rb")
    )


def test_terminal_output_wraps_long_chain_without_downsampling():
    atoms = np.arange(100)[np.newaxis] % 3 > 0
    lines = format_rearrangement(atoms, atoms, atoms, atoms | True, width=80, encoding="ascii").splitlines()
    assert max(map(len, lines)) <= 80 and "".join(line[5:] for line in lines[1:3]) == (".##" * 34)[:100]


def test_chain_steps_move_from_comb_to_sorted_layout():
    lab = artiq_pca.load_lab(changes=CHAIN_LAB)
    plan = CycleMachine(lab).plan_moves(np.arange(28)[np.newaxis] % 7 > 0)
    layouts_um = lab.geometry.positions_um, lab.setup.chain.sorted_um
    _, drop, sweep, release = iter_timed_steps(plan, 35, 30, "constant-speed", layouts_um)
    assert (len(drop.released), len(drop.sites)) == (24 - plan.final.sum(), 0)
    assert np.isin(sweep.held_from[:, 1], layouts_um[0][..., 1]).all()
    assert np.array_equal(release.released, lab.setup.chain.sorted_um[plan.final])


def test_animation_draws_concurrent_aods_in_distinct_colours():
    pytest.importorskip("matplotlib")
    from artiq_pca.drawing.plan_plot import save_animation

    start = parse_grid("1000", *["0000"] * 3, "0010")
    target = parse_grid("0010", *["0000"] * 3, "1000")
    plan = artiq_pca.plan(start, target, aods=2)
    file = io.BytesIO()
    save_animation(plan, file)
    with Image.open(file) as animation:
        animation.seek(animation.n_frames // 2)
        pixels = np.asarray(animation.convert("RGB"), int)[: int(0.75 * animation.height)]  # not the legend
    for colour in ((230, 159, 0), (0, 158, 115)):
        assert (np.abs(pixels - colour).max(axis=2) < 12).sum() > 200
