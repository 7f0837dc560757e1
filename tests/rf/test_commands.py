"""``artiq-pca check`` and ``artiq-pca waveform``."""

import json

import numpy as np
import pytest

from artiq_pca.rf.assessment import compute_load_success_rate
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_narrow_load_test, build_scope_pattern, build_wide_load_test
from tests.rf.plans import build_bus_plan, build_small_lab, play_plan

SMALL = ("--array", "13x13", "--target", "8x8")


def run_check(command, tmp_path, toml, *arguments):
    (tmp_path / "lab.toml").write_text(toml)
    status, out, err = command(
        "check", "--config", tmp_path / "lab.toml", *SMALL, "--shots", 4, "--json", *arguments
    )
    return status, json.loads(out), err


def test_check_reports_overhead_steps_tones_and_cards(command, tmp_path):
    toml = '[rf]\nbackend = "urukul"\n[rf.urukul]\nrow_cards = ["a"]\ncolumn_cards = ["b"]'
    status, report, _ = run_check(command, tmp_path, toml, "--planner", "two-pass")
    assert status == 0 and report["playable"] and report["problems"] == []
    assert 1 < report["typical"]["overhead"] <= report["worst"]["overhead"]
    assert report["typical"]["played_ms"] < report["worst"]["played_ms"]
    assert report["steps"]["site"]["fewest"] == 14
    assert report["tones"]["available"] == report["tones"]["used"] == [4, 4]
    assert report["cards_wanted"] == [2, 2]
    assert report["unsplit_nominal_ms"] < report["typical"]["nominal_ms"]


@pytest.mark.parametrize("backend", ["ideal", "urukul", "phaser", "spectrum"])
def test_check_prints_text_report(command, backend):
    status, out, _ = command("check", *SMALL, "--shots", 2, "--backend", backend)
    assert status == 0 and out.split()[:2] == ["playable", "yes"] and "overhead x1." in out


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('[rf]\nbackend = "urukul"\n[timing]\nt2_us = 4', "cannot play t2 = 4 us"),
        ('[cycle]\nplanner = "tetris"', "needs 'line' hardware"),
        # No sampled load activates all 13 rows, but a load could.
        ("[aod.rows]\ntone_amplitude = 0.08", "13 tones of amplitude 0.08"),
        ('[aod.rows]\nstep_mhz = 3\n[target]\nclear = "all"', "needs 79 MHz"),
    ],
)
def test_check_reports_why_lab_is_unplayable(command, tmp_path, toml, message):
    status, report, err = run_check(command, tmp_path, toml)
    assert status == 2 and not report["playable"]
    assert message in report["problems"][0] and message in err and "Traceback" not in err


def test_check_warns_of_poor_loading_and_low_beat_frequency(command, tmp_path):
    status, report, _ = run_check(
        command, tmp_path, "[traps]\nloading_probability = 0.35\n[aod.rows]\nstep_mhz = 0.1"
    )
    assert status == 0 and report["loads_with_enough_atoms"] == pytest.approx(0.24, abs=0.02)
    assert ["100 kHz" in report["warnings"][0], "64 atoms" in report["warnings"][1]] == [True, True]


def test_check_reports_concurrency_and_required_event_time(command, tmp_path):
    toml = '[aod]\ncount = 4\n[aod.third.rows]\ntones = 3\n[rf]\nbackend = "phaser"\n'
    _, slow, _ = run_check(command, tmp_path, toml)
    assert slow["overlap"]["at_once"] < 4
    assert [aod["tones"]["available"][0] for aod in slow["aods"]] == [26, 26, 3, 26]
    _, fast, _ = run_check(
        command, tmp_path, f"{toml}[rf.core]\nevent_ns = {slow['overlap']['event_ns_for_all']}"
    )
    assert fast["overlap"]["at_once"] == 4 and fast["typical"]["overhead"] < 1.2
    _, out, _ = command(
        "check", "--config", tmp_path / "lab.toml", *SMALL, "--shots", 1, "--backend", "urukul"
    )
    assert "1 of 4 AODs at once" in out and "they take turns" in out and "AOD 4" in out


def test_check_applies_per_aod_limits(command, tmp_path):
    status, report, _ = run_check(
        command, tmp_path, "[aod]\ncount = 2\n[aod.second.rows]\ntone_amplitude = 0.08"
    )
    assert status == 2 and "13 tones of amplitude 0.08 on aod.second.rows" in report["problems"][0]


def test_check_and_waveform_show_two_chains(command, tmp_path):
    (lab := tmp_path / "lab.toml").write_text(
        '[traps]\nsource = "aod"\nrows = 2\ncolumns = 20\n[target]\npattern = "2x5"\nspacing_um = 2.4\n'
        '[aod]\ncount = 2\ncolumns.step_mhz = 0.5\n[second_species]\nspecies = "Cs133"\ntraps = "stripes"'
    )
    status, out, _ = command("check", "--config", lab, "--shots", 2)
    assert status == 0 and out.count("20 tones, 0.4 MHz apart") == 2 and "only 400 kHz apart" in out
    status, out, _ = command("waveform", "--config", lab, "--output", tmp_path / "chains.svg")
    assert status == 0 and "chain on the ideal" in out and "AOD 2" in (tmp_path / "chains.svg").read_text()


def test_load_success_rate_matches_sampling_for_shared_traps():
    traps = {"traps__rows": 3, "traps__columns": 4, "traps__loading_probability": 0.3}
    lab = build_small_lab(
        **traps, target__pattern="2x3", second_species={"species": "Cs133", "loading_probability": 0.4}
    )
    loads = np.random.default_rng(0).multinomial(12, [0.3, 0.4, 0.3], 100_000)
    assert compute_load_success_rate(lab) == pytest.approx((loads[:, :2] >= 3).all(axis=1).mean(), abs=0.01)


@pytest.mark.parametrize("shape", [(3, 3), (3, 12), (12, 3), (4, 5), (12, 12)])
@pytest.mark.parametrize("hardware", ["single", "bus"])
def test_bring_up_patterns_are_playable_on_any_array(shape, hardware):
    lab = build_small_lab(
        "urukul", traps__rows=shape[0], traps__columns=shape[1], target__pattern="1x1", aod__hardware=hardware
    )
    compiler = Compiler(lab)
    for plan in (
        build_scope_pattern(compiler),
        build_narrow_load_test(compiler, 2),
        build_wide_load_test(compiler, 2),
    ):
        assert compiler.compute_duration_us(plan) > 0


def test_waveform_plots_a_plan_file_and_overwrites_nothing(command, tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "plan.json").write_text(json.dumps(build_bus_plan([2, 3], 1, 4).to_dict()))
    arguments = ("waveform", tmp_path / "plan.json", "--output", tmp_path / "rf.png")
    status, out, _ = command(*arguments)
    assert status == 0 and "0.225 ms nominal" in out
    image_bytes = (tmp_path / "rf.png").read_bytes()
    assert image_bytes.startswith(b"\x89PNG")
    status, _, err = command(*arguments, "--backend", "urukul")
    assert status == 2 and "--overwrite" in err and (tmp_path / "rf.png").read_bytes() == image_bytes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("--start-us", "1e9"), "past the plan's end"), (("--span-us", "nan"), "--span-us")],
)
def test_waveform_rejects_invalid_time_window(command, tmp_path, arguments, message):
    pytest.importorskip("matplotlib")
    status, _, err = command("waveform", *SMALL, "--output", tmp_path / "rf.png", *arguments)
    assert status == 2 and message in err


def test_waveform_plot_shows_mhz_against_microseconds():
    pytest.importorskip("matplotlib")
    from artiq_pca.drawing.waveform_plot import draw_waveform

    figure = draw_waveform(play_plan(build_small_lab(), build_bus_plan([2, 3], 4))[1], 0, 200)
    points = np.concatenate(figure.axes[0].collections[0].get_segments())
    assert points[:, 1] == pytest.approx(np.interp(points[:, 0], [35, 155], [94.5, 98.5]))
