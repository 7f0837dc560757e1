import json
from dataclasses import replace

import pytest

from artiq_pca.log.writer import LogWriter
from artiq_pca_analysis import advise, fit_losses, load
from artiq_pca_analysis.review import GroupAnalysis
from tests.analysis.logs import SMALL_LAB, VirtualLabDriver, is_in_interval, simulate_log
from tests.cycle.images import get_timeline_s, replace_timeline_s

UNKNOWN_JSON = {"value": None, "low": None, "high": None}


@pytest.mark.parametrize(
    "changes",
    [
        {"simulation.losses.per_image": 0.03},
        {"simulation.losses.lifetime_s": 3, "sequence.readout_ms": 100},
        {"simulation.photons": 14, "cycle.rounds": 1},
    ],
    ids=["lost in the last image", "lost in its readout", "misread"],
)
def test_intact_estimate_matches_true_final_state(tmp_path, changes):
    driver = VirtualLabDriver(SMALL_LAB | changes)
    intact_count = 0
    for _ in range(800):
        driver.assemble()
        intact_count += driver.atoms.is_defect_free(*driver.lab.target_grids())
    summary = load(driver.save(tmp_path / "log.hdf5")).summary
    expected = intact_count / 800
    assert abs(summary.defect_free_rate.value - expected) > 0.12
    assert summary.intact.value == pytest.approx(expected, abs=0.08)
    assert is_in_interval(summary.intact, expected) and summary.intact.high - summary.intact.low < 0.15


def test_intact_interval_is_wide_for_short_lossless_run(tmp_path):
    intact = load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=10, ideal=True)).summary.intact
    assert intact.value > 0.999 and intact.low < 0.7


def test_intact_is_unknown_for_shot_table(analyze, tmp_path):
    (tmp_path / "shots.csv").write_text("1,1,1,0\n1,1,1,1\n" * 30)
    assert json.loads(analyze(tmp_path / "shots.csv", "--json")[1])["intact"] == UNKNOWN_JSON
    assert "not known, since no atom was imaged twice" in analyze(tmp_path / "shots.csv")[1]


def test_unknown_intact_is_excluded_from_totals_and_ranking(analyze, tmp_path):
    shots_path = tmp_path / "shots.csv"
    shots_path.write_text("1,1,1,1\n" * 30)
    log_path = simulate_log(tmp_path / "log.hdf5", SMALL_LAB)
    document = json.loads(analyze(shots_path, log_path, "--json", "--findings")[1])
    assert document["intact"] == document["groups"][0]["intact"] == UNKNOWN_JSON
    assert document["groups"][1]["intact"]["value"] > 0.5
    assert "not known for 1 of 2 groups" in document["findings"][0]


def test_flat_shot_table_loads_as_single_row(tmp_path):
    (tmp_path / "shots.csv").write_text("1,1,1,0\n1,1,1,1\n" * 3)
    sites = load(tmp_path / "shots.csv").sites
    assert sites["row"].tolist() == [0] * 4
    assert sites[["loading", "loading_low", "loading_high"]].isna().all(axis=None)


def test_predicted_intact_is_limited_by_last_image_loss(tmp_path):
    data = load(
        simulate_log(tmp_path / "log.hdf5", SMALL_LAB | {"simulation.losses.per_image": 0.03}, cycles=300)
    )
    analysis = GroupAnalysis(data)
    assert analysis.findings[0].startswith(f"An estimated {data.summary.intact.text('.1%')}")
    assert any(
        text.startswith("What would help most: losing fewer atoms in the last") for text in analysis.findings
    )
    assert max(option.defect_free_rate.value for option in analysis.options) > 0.9
    assert max(option.intact.value for option in analysis.options) < 0.85


@pytest.mark.parametrize("timing_name", ["t1", "t2"])
def test_advice_recommends_slower_timing_for_fast_moves(tmp_path, timing_name):
    lab = SMALL_LAB | {f"timing.{timing_name}_us": 8}
    data = load(simulate_log(tmp_path / "hasty.hdf5", lab, cycles=150))
    analysis = GroupAnalysis(data)
    advice = next(text for text in analysis.findings if text.startswith("What would help most"))
    assert "slower moves" in advice and f"{timing_name} = 16 us" in advice
    assert all(option.changes.get(f"timing.{timing_name}_us", 8) >= 8 for option in analysis.options)


def test_advice_omits_slower_timing_for_lossless_moves(tmp_path):
    data = load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=30, ideal=True))
    assert not any("slower" in option.name for option in advise(data, fit_losses(data)))


def test_timing_scan_output_is_compact_comparison(analyze, tmp_path):
    def apply_scan_point(record):
        t1_us, t2_us = divmod(record.number // 4, 5)
        # Only the longest t1 fills the target.
        filling = 1.0 if t1_us == 5 else 0.25
        return replace(record, t1_us=10.0 + t1_us, t2_us=10.0 + t2_us, filling=filling)

    log = simulate_log(tmp_path / "scan.hdf5", SMALL_LAB, cycles=120, ideal=True, edit=apply_scan_point)
    lines = analyze(log, "--findings")[1].splitlines()
    assert sum(line.startswith("timing.t1_us=") for line in lines) == 30 and len(lines) < 70
    (slower,) = (line for line in lines if "Try slower" in line)
    assert "still rises at the longest t1 that was tried, 15 us" in slower
    assert "inf]" not in " ".join(lines)
    assert json.loads(analyze(log, "--json")[1])["intact"]["value"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("is_timed", [True, False])
def test_slow_cycle_is_flagged(analyze, tmp_path, is_timed):
    def delay_cycle(record):
        if record.number != 2:
            return record
        *reloads, sorting, last = record.rounds
        sorting = replace(sorting, wait_s=5.0) if is_timed else sorting
        return replace(record, rounds=(*reloads, sorting, replace_timeline_s(last, get_timeline_s(last) + 5)))

    log = simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=4, ideal=True, edit=delay_cycle)
    assert load(log).cycles["slow"].tolist() == [False, False, True, False]
    assert (
        "in 1 of 4 cycles the atoms waited over 250 ms for the answer to an image, up to 5 s"
        in analyze(log)[1]
    )


def test_summary_reports_unfinished_run(analyze, tmp_path):
    driver = VirtualLabDriver(SMALL_LAB)
    driver.assemble()
    with LogWriter(tmp_path / "log.hdf5", driver.lab) as log:
        log.append(driver.records[0])
        assert "log.hdf5 was killed, or is still running" in analyze(log.path)[1]
        assert json.loads(analyze(log.path, "--json")[1])["end_reasons"] == {"log.hdf5": ""}
    assert "killed" not in analyze(log.path)[1]


def test_advice_uses_heating_model(tmp_path):
    physics = {"atoms.species": "Rb87", "traps.depth_uk": 1000, "traps.waist_um": 0.9, "aod.depth_uk": 3000}
    lab = SMALL_LAB | physics | {"timing.t2_us": 12, "timing.sweep": "minimum-jerk", "cycle.rounds": 1}
    before = load(simulate_log(tmp_path / "hot.hdf5", lab, cycles=40))
    options = advise(before, fit_losses(before))
    best = next(
        option for option in options if option.changes == {"timing.t2_us": 24} and not option.is_best_case
    )
    assert best.gain.value > 0.3
    after = load(simulate_log(tmp_path / "cool.hdf5", lab | best.changes, cycles=40))
    assert after.summary.intact.value > before.summary.intact.value + 0.3
