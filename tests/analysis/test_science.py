import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from artiq_pca import InputError
from artiq_pca.cycle.records import CycleTarget, Outcome
from artiq_pca.experiments.live_views import SurvivalCurves
from artiq_pca_analysis import bit_strings, fit_lifetime, load, survival
from artiq_pca_analysis.review import GroupAnalysis
from tests.analysis.logs import INJECTION_TEXT, SMALL_LAB, VirtualLabDriver, is_in_interval, simulate_log
from tests.cycle.images import get_timeline_s, replace_occupancy, replace_timeline_s

HOLDS_MS = (0, 500, 1000, 2000)
LIFETIME_S = 2.0


@pytest.fixture(scope="module")
def hold_time_scan(tmp_path_factory):
    """A hold-time scan with one round, so that some shots start with defects. Every 9th frame is bad."""
    losses = {"simulation.losses": {"lifetime_s": LIFETIME_S, "per_transfer": 0.01}, "cycle.rounds": 1}
    driver = VirtualLabDriver(SMALL_LAB | losses)
    for shot in range(180):
        driver.assemble(hold_ms=HOLDS_MS[shot % 4], atoms=7)
        driver.atoms.wait(HOLDS_MS[shot % 4] / 1e3)
        driver.measure(fault="" if shot % 9 else "stale frame")
    return driver, driver.save(tmp_path_factory.mktemp("scan") / "scan.hdf5")


@pytest.mark.parametrize("post_select", [False, True])
def test_survival_counts_initial_atoms_and_excludes_bad_frames(hold_time_scan, post_select):
    driver, path = hold_time_scan
    target = driver.lab.target_grids()[0]
    overall = survival(load(path), "hold_ms", post_select=post_select)
    by_site = survival(load(path), "hold_ms", post_select=post_select, per_site=True)
    assert overall["hold_ms"].tolist() == list(HOLDS_MS)
    for row in overall.itertuples():
        shots = [
            record for record in driver.records if record.tags["hold_ms"] == row.hold_ms and record.number % 9
        ]
        shots = [record for record in shots if not (post_select and record.outcome)]
        before = np.array([record.rounds[-1].image.occupancy[target] > 0 for record in shots])
        after = before & [record.measurements[0].image.occupancy[target] for record in shots]
        assert (row.shots, row.atoms, row.survivors) == (len(shots), before.sum(), after.sum())
        assert is_in_interval(
            (row.survival, row.low, row.high), np.exp(-(row.hold_ms / 1e3 + 0.025) / LIFETIME_S)
        )
        sites = by_site[by_site["hold_ms"] == row.hold_ms]
        assert sites["survival"].tolist() == (after.sum(axis=0) / before.sum(axis=0)).tolist()
        assert sites[["row", "column"]].to_numpy().tolist() == np.argwhere(target).tolist()


def test_fit_lifetime_recovers_lifetime_from_timeline_and_tag(hold_time_scan):
    data = load(hold_time_scan[1])
    timed = fit_lifetime(data).lifetime
    tagged = fit_lifetime(data, "hold_ms").lifetime
    assert is_in_interval(timed, LIFETIME_S) and timed.high < 1.4 * timed.low
    assert is_in_interval(tagged, 1e3 * LIFETIME_S) and tagged.high < 1.4 * tagged.low
    with pytest.raises(InputError, match="different hold times"):
        fit_lifetime(data.select(where={"hold_ms": 500}))


def test_loss_budget_uses_science_image_lifetime(analyze, hold_time_scan):
    document = json.loads(analyze(hold_time_scan[1], "--json", "--lifetime", "--findings")[1])
    assert document["losses"]["lifetime_s"] == pytest.approx(document["lifetime"]["lifetime"])
    assert "lifetime_s" not in document["losses"]["undetermined"]
    assert not any("cannot tell loss to time" in finding for finding in document["findings"])


def test_decay_inconsistent_with_assembly_is_not_vacuum_lifetime(tmp_path):
    driver = VirtualLabDriver(SMALL_LAB)
    random = np.random.default_rng(0)
    for shot in range(60):
        driver.assemble()
        driver.atoms.wait(0.1 * (shot % 3))
        driver.measure()
        (measurement,) = driver.records[-1].measurements
        hold_s = get_timeline_s(measurement) - get_timeline_s(driver.records[-1].rounds[-1])
        occupancy = measurement.image.occupancy & (random.random((7, 7)) < np.exp(-hold_s / 0.2))
        measurement = replace_occupancy(measurement, occupancy)
        driver.records[-1] = replace(driver.records[-1], measurements=(measurement,))
    analysis = GroupAnalysis(load(driver.save(tmp_path / "log.hdf5")))
    analysis.options = []
    assert is_in_interval(analysis.lifetime.lifetime, 0.2)
    assert "lifetime_s" in analysis.fit.undetermined
    assert any("not taken as the vacuum lifetime" in finding for finding in analysis.findings)


@pytest.mark.parametrize("empty_shots", [(), (1, 2, 5)], ids=["no decay", "not exponential"])
def test_undetermined_lifetime_is_null(analyze, tmp_path, empty_shots):
    driver = VirtualLabDriver(SMALL_LAB)
    for shot in range(8):
        driver.assemble()
        driver.atoms.wait(1e5 if shot in empty_shots else 0)
        driver.measure()
        (measurement,) = driver.records[-1].measurements
        timeline_s = get_timeline_s(driver.records[-1].rounds[-1]) + shot % 2
        driver.records[-1] = replace(
            driver.records[-1], measurements=(replace_timeline_s(measurement, timeline_s),)
        )
    path = driver.save(tmp_path / "log.hdf5")
    assert json.loads(analyze(path, "--json", "--lifetime")[1])["lifetime"]["lifetime"]["value"] is None
    assert "lifetime              not determined" in analyze(path, "--lifetime")[1]


@pytest.mark.parametrize("per_site", [False, True])
def test_survival_has_row_per_distinct_tag_value(tmp_path, per_site):
    driver = VirtualLabDriver(SMALL_LAB | {"simulation.losses.lifetime_s": 5.0})
    for shot in range(12):
        driver.assemble(monitor=-shot)
        driver.atoms.wait(2.0)
        driver.measure()
    table = survival(load(driver.save(tmp_path / "log.hdf5")), "monitor", per_site=per_site)
    target = driver.lab.target_grids()[0]
    expected = [
        np.sum(target & record.rounds[-1].image.occupancy & record.measurements[0].image.occupancy)
        for record in reversed(driver.records)
    ]
    assert table.groupby("monitor", sort=False)["survivors"].sum().tolist() == expected


def test_cli_exports_survival_lifetime_and_bit_strings(analyze, hold_time_scan, tmp_path):
    driver, path = hold_time_scan
    for _ in range(2):  # the second run replaces the output of the first
        status, out, _ = analyze(path, "--json", "--lifetime", "--csv", tmp_path)
    document = json.loads(out)
    assert (status, document["measurements"], document["bad_measurements"]) == (0, 180, 20)
    assert [row["hold_ms"] for row in document["survival"]] == list(HOLDS_MS)
    assert document["lifetime"]["lifetime"]["value"] == fit_lifetime(load(path)).lifetime.value
    images = pd.read_csv(tmp_path / "measurements.csv")
    assert images["on_target"].isna().tolist() == [shot % 9 == 0 for shot in range(180)]
    assert set(images["tag.atoms"]) == {7}
    first = pd.read_csv(tmp_path / "bit_strings.csv", dtype=str).iloc[0]
    detected = driver.records[1].measurements[0].image.occupancy[driver.lab.target_grids()[0]]
    assert (first["cycle"], first["bits"]) == ("1", "".join(map(str, detected.astype(int))))
    status, _, message = analyze(path, "--survival", "hold_s")
    assert status == 2 and "hold_ms" in message


def test_survival_requires_science_images(analyze, tmp_path):
    status, _, message = analyze(simulate_log(tmp_path / "log.hdf5", SMALL_LAB), "--post-select")
    assert status == 2 and "no science image" in message


def test_measurement_tags_are_separate_and_escaped(analyze, tmp_path):
    driver = VirtualLabDriver(SMALL_LAB)
    name = INJECTION_TEXT[:-5]
    for _ in range(3):
        driver.assemble(**{name: 1})
        driver.measure()
        driver.measure(**{name: 2})
    path = driver.save(tmp_path / "log.hdf5")
    assert survival(load(path), name)[[name, "measurement", "shots"]].to_numpy().tolist() == [
        [1, 0, 3],
        [2, 1, 3],
    ]
    assert analyze(path, "--csv", tmp_path, "--report", tmp_path / "out.html")[0] == 0
    assert f"'{name}" in pd.read_csv(tmp_path / "survival.csv")
    page = (tmp_path / "out.html").read_text("utf-8")
    assert 'alt="survival"' in page and "<img src=x" not in page


def test_survival_interval_widens_for_correlated_losses(tmp_path):
    driver = VirtualLabDriver(SMALL_LAB)
    for shot in range(40):
        driver.assemble()
        driver.atoms.wait(1e6 * (shot % 2))
        driver.measure()
    (row,) = survival(load(driver.save(tmp_path / "log.hdf5"))).itertuples()
    assert row.atoms > 600 and row.high - row.low > 0.3


def test_live_survival_curve_matches_analysis(hold_time_scan):
    driver, path = hold_time_scan
    curves = SurvivalCurves(driver.lab, 1)
    for record in driver.records:
        curves.add_cycle(record, driver.lab.target_grids()[0])
    (curve,) = curves.build_view()["curves"]
    table = survival(load(path), "hold_ms")
    for column in ("survival", "low", "high"):
        assert curve[column] == pytest.approx(table[column].to_numpy())


def test_survival_correction_removes_detection_errors(tmp_path):
    driver = VirtualLabDriver(SMALL_LAB | {"simulation.photons": 12, "cycle.rounds": 1})
    for _ in range(600):
        driver.assemble()
        driver.measure()
    data = load(driver.save(tmp_path / "log.hdf5"))
    uncorrected, corrected = (
        survival(data, corrected=is_corrected).iloc[0] for is_corrected in (False, True)
    )
    assert uncorrected["high"] < 0.98 and corrected["survival"] == pytest.approx(1, abs=0.015)


def test_cycle_statistics_use_per_cycle_target(tmp_path):
    driver = VirtualLabDriver(SMALL_LAB)
    target_mask = np.zeros((7, 7), bool)
    target_mask[0, :3] = True
    for shot in range(60):
        driver.assemble(CycleTarget("line", target_mask, np.zeros_like(target_mask)) if shot % 2 else None)
        driver.measure()
    data = load(driver.save(tmp_path / "log.hdf5"))
    assert data.summary.filling_by_round[-1].value > 0.98 and data.summary.intact.value > 0.85
    assert set(data.summary.defect_free_by_target) == {"", "line"}
    sites = data.sites[data.sites["target"]]
    assert len(sites) == 19 and sites["filling"].min() > 0.9
    assert bit_strings(data)["bits"].str.len().tolist() == [16, 3] * 30
    assert data.select(target="line").cycles["cycle"].tolist() == list(range(1, 60, 2))


@pytest.mark.parametrize("zone", [{}, {"loading_zone.rows": [0, 0]}], ids=["spares", "zone"])
def test_refills_do_not_flag_bad_traps(tmp_path, zone):
    driver = VirtualLabDriver(SMALL_LAB | zone | {"simulation.losses.lifetime_s": 20})
    for shot in range(200):
        driver.assemble(refill=shot % 100 > 0)
        driver.atoms.wait(0.5)
    data = load(driver.save(tmp_path / "log.hdf5"))
    assert (data.summary.outcomes["no_spares"] > 50) == (not zone)
    assert not data.sites["flag"].any() and is_in_interval(data.summary.loading, 0.5)
    findings = " ".join(GroupAnalysis(data).findings)
    assert "Bad traps" not in findings and "Loading d" not in findings and "not predicted" in findings


def test_survival_excludes_failed_assembly(tmp_path):
    driver = VirtualLabDriver(SMALL_LAB)
    for _ in range(2):
        driver.assemble()
        driver.measure()
    driver.records[0] = replace(driver.records[0], outcome=Outcome.FAILED)
    data = load(driver.save(tmp_path / "log.hdf5"))
    assert len(data.measurements) == 2 and survival(data)["shots"].tolist() == [1]
