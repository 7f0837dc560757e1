"""Analysis of two species, several AODs and chains, compared with the virtual lab's true parameters."""

import json
import re
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from artiq_pca import InputError, load_lab
from artiq_pca.cycle.records import BOTH
from artiq_pca.experiments.live_views import SurvivalCurves
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun
from artiq_pca_analysis import advise, bit_strings, fit_lifetime, fit_losses, load, survival
from artiq_pca_analysis.review import GroupAnalysis
from tests.analysis.logs import CHAIN_LAB, SEED, SMALL_LAB, TWO_SPECIES_LAB, is_in_interval, simulate_log
from tests.cycle.images import replace_occupancy

FIRST_SPECIES_LOSSES = {"per_transfer": 0.002, "per_image": 0.001, "lifetime_s": 3.0}
SECOND_SPECIES_LOSSES = {"per_transfer": 0.05, "per_image": 0.02, "lifetime_s": 0.8}


@pytest.fixture(scope="module")
def two_species_run(tmp_path_factory):
    """A loaded log with a science image in each cycle, and the true fraction of intact cycles."""
    true_losses = {
        "simulation.losses": FIRST_SPECIES_LOSSES,
        "simulation.second_species.losses": SECOND_SPECIES_LOSSES,
    }
    lab = load_lab(changes=TWO_SPECIES_LAB | true_losses)
    virtual = VirtualRun(lab, SEED)
    cycles = 150
    with LogWriter(tmp_path_factory.mktemp("two") / "two.hdf5", lab) as log:
        for cycle_index in range(cycles):
            log.append(virtual.add_measurement(virtual.run_cycle(cycle_index), 0.3 * (cycle_index % 3)))
    return load(log.path), virtual.truly_defect_free / cycles


def test_two_species_fits_and_intact_match_true_values(two_species_run, monkeypatch):
    monkeypatch.setattr("artiq_pca_analysis.advice.MAX_CYCLES", 12)
    data, truth = two_species_run
    first, second = (fit_losses(view) for view in data.species)
    assert is_in_interval(first.per_transfer, FIRST_SPECIES_LOSSES["per_transfer"]) and is_in_interval(
        second.per_transfer, SECOND_SPECIES_LOSSES["per_transfer"]
    )
    assert first.per_transfer.high < second.per_transfer.value
    for view, true_losses in zip(data.species, (FIRST_SPECIES_LOSSES, SECOND_SPECIES_LOSSES), strict=True):
        assert is_in_interval(fit_lifetime(view).lifetime, true_losses["lifetime_s"])
        assert is_in_interval(view.summary.loading, 0.35)
    assert (
        is_in_interval(data.summary.intact, truth, 1.5)
        and data.summary.intact.high < data.summary.defect_free_rate.value
    )
    assert is_in_interval(
        data.summary.defect_free_rate, advise(data, [first, second])[0].defect_free_rate.value
    )
    with pytest.raises(InputError, match="Rb87 and Cs133 each have their own"):
        fit_losses(data)
    with pytest.raises(InputError, match="Give 1 or 2, or Rb87 or Cs133"):
        data.for_species("Sr88")


def test_cli_outputs_include_both_species(two_species_run, analyze, tmp_path):
    data, _ = two_species_run
    files = ["--losses", tmp_path / "fitted.toml", "--csv", tmp_path]
    status, out, _ = analyze(data.runs[0].path, "--json", "--lifetime", *files)
    summary = json.loads(out)
    assert (status, summary["measurements"]) == (0, 150)
    first, second = summary["species"]
    assert (first["name"], second["name"]) == ("Rb87", "Cs133")
    assert first["survival"][-1]["survival"] > second["survival"][-1]["survival"]
    assert summary["filling"] == pytest.approx((first["filling"] + second["filling"]) / 2)
    fitted = tomllib.loads((tmp_path / "fitted.toml").read_text())
    assert fitted["second_species"]["losses"]["per_transfer"] > fitted["losses"].get("per_transfer", 0)
    rounds, sites = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("rounds", "sites"))
    assert (rounds["atoms_1"] + rounds["atoms_2"] - rounds["both"] == rounds["atoms"]).all()
    assert sites.groupby("species")["target"].sum().to_dict() == {"Rb87": 8, "Cs133": 8}
    assert set(bit_strings(data, post_select=True)["before"]) == {"1212212112122121"}


def test_wrong_species_counts_as_defect_for_both_species(tmp_path):
    def insert_wrong_species(record):
        last = record.rounds[-1]
        atoms = load_lab(changes=TWO_SPECIES_LAB).setup.target_species
        atoms.flat[np.flatnonzero(atoms == 1)[0]] = 2
        wrong = replace_occupancy(last, atoms)
        return replace(record, rounds=(*record.rounds[:-1], wrong), outcome=1, vacancies=1, filling=15 / 16)

    data = load(
        simulate_log(tmp_path / "log.hdf5", TWO_SPECIES_LAB, 3, ideal=True, edit=insert_wrong_species)
    )
    assert data.summary.wrong_species == 3 and data.summary.defect_free == 0
    assert [(view.summary.defect_free, view.summary.filling.value) for view in data.species] == [
        (0, 7 / 8),
        (0, 1),
    ]


def test_survival_excludes_sites_detected_as_both_species(tmp_path):
    lab = load_lab(changes=TWO_SPECIES_LAB)
    virtual = VirtualRun(lab, SEED, ideal=True)
    target = lab.setup.target_species
    record = virtual.add_measurement(virtual.run_cycle(0), 0.0)
    site_states = target.copy()
    site_states.flat[np.flatnonzero(target == 1)[:4]] = BOTH
    site_states.flat[np.flatnonzero(target == 2)[:2]] = BOTH
    (last,) = record.measurements
    last = replace_occupancy(last, site_states)
    record = replace(record, measurements=(last,))
    with LogWriter(tmp_path / "log.hdf5", lab) as log:
        log.append(record)
    data = load(log.path)
    assert survival(data)["survival"].tolist() == [4 / 8, 6 / 8]
    assert survival(data, per_site=True)["survivors"].sum() == data.measurements["on_target_1"][0] + 6 == 10
    for species, expected in ((1, 4 / 8), (2, 6 / 8)):
        curves = SurvivalCurves(data.runs[0].lab, species)
        curves.add_cycle(record, target)
        assert curves.build_view()["curves"][0]["survival"].tolist() == [expected]


@pytest.mark.parametrize(
    ("truth", "expected_aod"), [({}, None), ({"simulation.third.rows.centre_mhz": 100.3}, 3)]
)
def test_lossy_aod_is_reported_only_for_excess_loss(tmp_path, truth, expected_aod):
    lab = {"traps.rows": 13, "traps.columns": 13, "target.pattern": "8x8", "aod.count": 4}
    data = load(
        simulate_log(tmp_path / "log.hdf5", lab | truth | {"simulation.losses.per_transfer": 0.01}, 30)
    )
    fit = fit_losses(data)
    assert (list(fit.lost_by_aod), fit.lossy_aod) == ([1, 2, 3, 4], expected_aod)
    assert ("per_transfer" in fit.withheld) == bool(expected_aod)


def test_chain_fit_uses_true_travel_and_excludes_dropped_atoms(tmp_path, monkeypatch):
    monkeypatch.setattr("artiq_pca_analysis.advice.MAX_CYCLES", 12)
    true_losses = {"per_site": 0.01, "per_image": 1e-4, "lifetime_s": 1e4}
    data = load(simulate_log(tmp_path / "log.hdf5", CHAIN_LAB | {"simulation.losses": true_losses}, 80))
    assert (-data.rounds["atoms"].diff()[data.rounds["round"] == 1]).mean() > 3  # most of them dropped
    analysis = GroupAnalysis(data)
    fit = analysis.fit
    assert is_in_interval(fit.per_site, 0.01) and fit.atoms_lost < 80
    assert "per_transfer" not in fit.to_toml() and "transfers" not in fit.atoms_per_cycle
    text = " ".join([*(option.name for option in analysis.options), *analysis.findings])
    assert "t2 =" in text and not re.search("t1|planner|transfer|reservoir", text)


def test_different_lab_types_are_compared_but_not_pooled(two_species_run, analyze, tmp_path):
    static_log, chain = (
        simulate_log(tmp_path / f"{index}.hdf5", lab, 2) for index, lab in enumerate((SMALL_LAB, CHAIN_LAB))
    )
    status, out, _ = analyze(static_log, chain, two_species_run[0].runs[0].path)
    assert status == 0 and out.count("95 % intervals") == 3 and not re.search(r"\b(inf|nan)\b", out)
    for other, cause in ((chain, "kind of traps"), (two_species_run[0].runs[0].path, "species")):
        status, _, message = analyze(static_log, other, "--pool")
        assert status == 2 and f"differ in their {cause}" in message
    with pytest.raises(InputError, match="shows one species"):
        load(static_log).for_species(2)
    assert list(survival(two_species_run[0])["species"]) == ["Rb87", "Cs133"]
