import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from artiq_pca import load_lab
from artiq_pca.cli.main import main
from artiq_pca.log.reader import LogReader
from artiq_pca.statistics import combine_errors
from artiq_pca_analysis import Estimate, advise, fit_losses, load
from artiq_pca_analysis.advice import SettingOption
from artiq_pca_analysis.review import GroupAnalysis
from tests.analysis.logs import LOSSY_LAB, SMALL_LAB, TRUE_LOSSES, is_in_interval, simulate_log
from tests.cycle.images import replace_occupancy

START_S = datetime(2026, 12, 20).timestamp()


@pytest.fixture(scope="module")
def long_lossy_log(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "lossy.hdf5"
    return simulate_log(path, LOSSY_LAB | {"log.frames": "none"}, cycles=1500)


def recentre_estimate(estimate, data):
    """Shift `estimate` so that its value is the measured intact fraction of `data`."""
    return Estimate(*(np.array(estimate) - estimate.value + data.summary.intact.value))


def get_finding(analysis, prefix):
    return next((text for text in analysis.findings if text.startswith(prefix)), None)


def test_summary_round_statistics_match_images(lossy_log):
    data = load(lossy_log)
    target = load_lab(changes=LOSSY_LAB).target_grids()[0]
    with LogReader(lossy_log) as log:
        images = log.read_occupancy()
        rounds = log.rounds
    first_round_images = images[rounds["round"] == 1][:, target]
    assert len(first_round_images) == 500
    summary = data.summary
    assert summary.filling_by_round[1].value == pytest.approx(first_round_images.mean())
    assert summary.defect_free_by_round[1].value == first_round_images.all(axis=1).mean()
    assert summary.filling_by_round[-1].value == pytest.approx(summary.filling.value)
    assert summary.loading.value == pytest.approx(images[rounds["round"] == 0].mean())
    assert summary.arrays_per_s.value == pytest.approx(
        summary.defect_free / rounds["timeline_s"][-1], rel=0.01
    )


def test_frames_are_read_on_demand(lossy_log):
    data = load(lossy_log)
    assert all(frame.ndim == 2 for frame in data.frames(100))
    assert data.frames(101) == [None] * len(data.occupancy(101))


def test_fit_losses_recovers_true_losses_and_lossy_trap(long_lossy_log):
    data = load(long_lossy_log)
    fit = fit_losses(data)
    for name in ("per_transfer", "per_site", "per_image"):
        assert is_in_interval(getattr(fit, name), TRUE_LOSSES[name]), name
    assert is_in_interval(fit.per_second, 1 / TRUE_LOSSES["lifetime_s"])
    assert fit.per_transfer.high < 2 * fit.per_transfer.low and fit.per_site.high - fit.per_site.low < 0.004
    assert fit.per_image.high - fit.per_image.low > 0.001 and ("transfers", "travel") not in fit.confounded
    assert fit.lossy_sites == [(5, 6)]
    assert data.sites.query("flag != ''")[["row", "column", "flag"]].to_numpy().tolist() == [
        [5, 6, "loads poorly"]
    ]


def test_advise_prediction_matches_simulation(tmp_path):
    lab = SMALL_LAB | {"cycle.rounds": 1, "simulation.losses.per_transfer": 0.04}
    data = load(simulate_log(tmp_path / "before.hdf5", lab, cycles=300))
    as_run, best, *_ = advise(data, fit_losses(data))
    assert "cycle.rounds" in best.changes and best.gain.low > 0.2
    changed = load(simulate_log(tmp_path / "after.hdf5", lab | best.changes, cycles=300, seed=1))
    for option, measured in ((as_run, data), (best, changed)):
        assert is_in_interval(
            combine_errors(measured.summary.intact, recentre_estimate(option.intact, measured)),
            option.intact.value,
        )


def test_accept_losses_replaces_only_determined_keys(analyze, lossy_log, tmp_path):
    assert analyze(lossy_log, "--losses", tmp_path / "losses.toml")[0] == 0
    assert analyze(lossy_log, "--losses", tmp_path / "losses.toml")[0] == 2
    (tmp_path / "lab.toml").write_text("[losses]\nper_transfer = 0.5\nlifetime_s = 7\nper_image = 0.25\n")
    arguments = ["accept", str(tmp_path / "losses.toml"), "--config", str(tmp_path / "lab.toml")]
    assert main(arguments) == 2
    assert main([*arguments, "--allow-simulated"]) == 0
    losses = load_lab(tmp_path / "lab.toml").losses
    fit = fit_losses(load(lossy_log))
    assert losses.per_transfer == pytest.approx(fit.per_transfer.value, rel=1e-3)
    assert (losses.lifetime_s, losses.per_image) == (7, 0.25)


def test_larger_reservoir_option_shifts_flat_dead_trap_indices(tmp_path, monkeypatch):
    monkeypatch.setattr("artiq_pca_analysis.advice.MAX_CYCLES", 12)
    options = GroupAnalysis(
        load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB | {"traps.dead": [1, 2, 7]}))
    ).options
    (larger,) = (option.changes for option in options if "reservoir" in option.name)
    assert larger["traps.dead"] == [[1, 2], [1, 3], [2, 1]]


def test_findings_report_loading_drift(analyze, tmp_path):
    def create_loading_edit(columns):
        def edit_record(record):
            first = record.rounds[0]
            occupancy = np.tile(np.arange(7) < columns(record.number), (7, 1))
            return replace(record, rounds=(replace(replace_occupancy(first, occupancy), move_table=None),))

        return edit_record

    falling = simulate_log(
        tmp_path / "falling.hdf5", SMALL_LAB, 90, ideal=True, edit=create_loading_edit(lambda n: 4 - n // 30)
    )
    steady = simulate_log(
        tmp_path / "steady.hdf5", SMALL_LAB, 90, ideal=True, edit=create_loading_edit(lambda n: 3 + n % 2)
    )
    for path, drifts in ((falling, True), (steady, False)):
        findings = json.loads(analyze(path, "--findings", "--json")[1])["findings"]
        assert any("Loading drifted" in finding for finding in findings) == drifts


def test_loss_causes_sum_to_lost_atom_count(analyze, tmp_path):
    path = simulate_log(tmp_path / "log.hdf5", SMALL_LAB | {"simulation.losses.per_transfer": 0.3}, cycles=40)
    data = load(path)
    fit = fit_losses(data)
    rounds = data.rounds
    lost = -rounds["atoms"].diff()[rounds["round"] > 0].sum()
    assert sum(atoms.value for atoms in fit.atoms_per_cycle.values()) == pytest.approx(lost / 40, rel=0.03)
    assert fit.atoms_per_cycle["transfers"].high < 1.2 * lost / 40
    assert "per_transfer" not in fit.undetermined


def test_findings_with_few_losses_leave_largest_cause_undetermined(tmp_path):
    def remove_one_atom(record):
        last = record.rounds[-1]
        occupancy = last.image.occupancy.copy()
        occupancy[2, 2] = record.number >= 3
        return replace(record, rounds=(*record.rounds[:-1], replace_occupancy(last, occupancy)))

    data = load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=8, ideal=True, edit=remove_one_atom))
    analysis = GroupAnalysis(data)
    analysis.options = []
    assert analysis.fit.atoms_lost == 3 and len(analysis.fit.undetermined) == 4
    assert get_finding(analysis, "The largest loss may be")


def test_recommendation_selects_best_significant_option(long_lossy_log):
    analysis = GroupAnalysis(load(long_lossy_log))
    rate = Estimate(0.5, 0.0, 1.0)
    gains = {"as it ran": (0, 0, 0), "lucky": (0.6, -0.1, 0.9), "sure": (0.5, 0.45, 0.55)}
    analysis.options = [
        SettingOption(name, {}, rate, Estimate(*gain), intact=rate) for name, gain in gains.items()
    ]
    assert get_finding(analysis, "What would help most: sure.")
    assert get_finding(analysis, "The largest loss is to transfers")


def test_findings_list_bad_traps_before_recommendations(lossy_log):
    analysis = GroupAnalysis(load(lossy_log))
    bad_trap_finding = get_finding(analysis, "Bad traps (loads poorly, loses atoms between images): [5, 6].")
    assert analysis.findings.index(bad_trap_finding) < analysis.findings.index(
        get_finding(analysis, "What would help most")
    )
    assert not analysis.fit.misreads_matter


def test_findings_attribute_misreads_to_detection(tmp_path):
    analysis = GroupAnalysis(
        load(simulate_log(tmp_path / "dim.hdf5", SMALL_LAB | {"simulation.photons": 8}, cycles=150))
    )
    assert get_finding(analysis, "What would help most: better detection.")
    assert not get_finding(analysis, "The largest loss") and not get_finding(analysis, "Bad traps")
    assert analysis.options == [] and "misread" in analysis.fit.to_toml()


def test_findings_report_time_range_of_loading_dip(tmp_path):
    def simulate_laser_unlock(record):
        first = record.rounds[0]
        occupancy_after_dip = first.image.occupancy & (not 100 <= record.number < 120)
        occupancy = replace(replace_occupancy(first, occupancy_after_dip), move_table=None)
        return replace(record, rounds=(occupancy,), start_time_s=START_S + 60 * record.number)

    analysis = GroupAnalysis(
        load(
            simulate_log(tmp_path / "dip.hdf5", SMALL_LAB, cycles=220, ideal=True, edit=simulate_laser_unlock)
        )
    )
    assert get_finding(
        analysis, "Loading dipped as low as 0.0% between 2026-12-20 01:40:00 and 2026-12-20 01:59:00"
    )


def test_larger_reservoir_option_predicts_measured_rate(tmp_path):
    lab = SMALL_LAB | {"target.pattern": "5x5"}
    data = load(simulate_log(tmp_path / "small.hdf5", lab, cycles=300))
    analysis = GroupAnalysis(data)
    assert "loads had too few atoms: the target needs 25" in " ".join(analysis.findings)
    assert get_finding(analysis, "For the most intact arrays a second: a reservoir of")
    larger = max(analysis.options, key=lambda option: option.intact_per_s.value)
    changed = load(simulate_log(tmp_path / "larger.hdf5", lab | larger.changes, cycles=300, seed=1))
    for option, measured in ((analysis.options[0], data), (larger, changed)):
        assert option.intact_per_s.value == pytest.approx(measured.summary.intact_per_s.value, rel=0.2)
    assert changed.summary.intact_per_s.value > 1.3 * data.summary.intact_per_s.value


@pytest.mark.parametrize(
    ("planner", "alternatives"), [("pca", {"two-pass", "auto"}), ("auto", {"pca", "two-pass"})]
)
def test_advise_includes_alternative_planners(tmp_path, monkeypatch, planner, alternatives):
    monkeypatch.setattr("artiq_pca_analysis.advice.MAX_CYCLES", 12)
    data = load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB | {"cycle.planner": planner}))
    changes = [option.changes for option in advise(data, fit_losses(data))]
    assert {change["cycle.planner"] for change in changes if "cycle.planner" in change} == alternatives
