import json
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import datetime

import h5py
import numpy as np
import pytest

from artiq_pca import InputError
from artiq_pca.cycle.records import Outcome
from artiq_pca_analysis import load
from tests.analysis.logs import SMALL_LAB, simulate_log
from tests.cycle.images import replace_fault


def write_artiq_result(path, log_name=None):
    with h5py.File(path, "w") as file:
        file["artiq_version"] = "8.0"
        file["datasets/other"] = 1
        if log_name:
            file["datasets/pca.log_file"] = log_name
    return path


@pytest.fixture
def results(tmp_path):
    hour = tmp_path / "results" / "2026-12-01" / "03"
    simulate_log(hour / "000000012-Rearrange.hdf5", SMALL_LAB, cycles=4)
    write_artiq_result(hour / "000000012-Rearrange.h5", "C:\\old place\\000000012-Rearrange.hdf5")
    simulate_log(hour / "000000013-Rearrange.hdf5", SMALL_LAB | {"notes": "killed worker"}, cycles=3, seed=1)
    write_artiq_result(hour / "000000014-Rabi.h5")
    (hour / "000000015-Rearrange.hdf5").write_bytes((hour / "000000012-Rearrange.hdf5").read_bytes()[:9000])
    return tmp_path / "results"


def test_load_resolves_and_deduplicates_log_result_and_rid(results):
    log, result = (next(results.rglob(f"*12-*{suffix}")) for suffix in (".hdf5", ".h5"))
    copy = shutil.copy(log, results.parent / "copy.hdf5")
    for sources in ([log], [result], [12], ["12"], [log, result, 12, copy]):
        assert len(load(*sources, results=results)) == 4


def test_load_matches_relocated_result_to_log_by_start_time(tmp_path):
    matching_log = simulate_log(tmp_path / "run" / "0-Rearrange.hdf5", SMALL_LAB, cycles=2)
    simulate_log(tmp_path / "0-Rearrange.hdf5", SMALL_LAB, cycles=3)
    result = write_artiq_result(tmp_path / "out.h5", matching_log.name)
    with h5py.File(result, "r+") as file:
        file["datasets/pca.log_path"] = str(matching_log)
        file["datasets/pca.log_start_time_s"] = load(matching_log).runs[0].about["start_time_s"]
    assert len(load(result)) == 2
    matching_log.unlink()
    with pytest.raises(InputError, match="another run's"):
        load(result)


def test_directory_source_skips_invalid_files_with_warning(analyze, results):
    status, out, messages = analyze(results, "--json")
    assert (status, json.loads(out)["cycles"], len(json.loads(out)["groups"])) == (0, 7, 1)
    assert "another experiment" in messages and "cut off" in messages


@pytest.mark.parametrize(
    ("source", "message"), [(14, "another experiment"), (15, "cut off"), (16, "no run with that RID")]
)
def test_invalid_log_source_is_rejected(analyze, results, source, message):
    status, out, messages = analyze(source, "--results", results)
    assert (status, out) == (2, "") and message in messages


def test_third_party_shot_table_loads_and_result_file_is_rejected(analyze, shared_data):
    summary = json.loads(analyze(shared_data / "aquila" / "occupancy.csv", "--json")[1])
    assert (summary["cycles"], summary["defect_free"]) == (100, 48)
    assert summary["filling"] == pytest.approx(12035 / 12100)
    status, _, messages = analyze(*(shared_data / "foreign-artiq-result").glob("*.h5"))
    assert status == 2 and "no rearrangement data" in messages


def test_shot_table_flags_bad_site(tmp_path):
    shots = (np.arange(300)[:, np.newaxis] + np.arange(6)) % [100, 90, 110, 100, 3, 100] > 0
    np.savetxt(tmp_path / "shots.csv", shots, "%d", ",")
    data = load(tmp_path / "shots.csv", array=(2, 3))
    assert data.summary.defect_free == shots.all(axis=1).sum()
    assert data.sites.query("flag != ''")[["row", "column"]].to_numpy().tolist() == [[1, 1]]
    assert np.array_equal(data.occupancy(5).ravel(), shots[5])


def test_mixed_settings_require_explicit_pooling(analyze, tmp_path):
    simulate_log(tmp_path / "a.hdf5", SMALL_LAB, cycles=4)
    simulate_log(tmp_path / "b.hdf5", SMALL_LAB | {"cycle.rounds": 1}, cycles=3)
    data = load(tmp_path)
    for attribute in ("summary", "sites"):
        with pytest.raises(InputError, match="2 different settings"):
            getattr(data, attribute)
    assert data.cycles["group"].value_counts().to_dict() == {"cycle.rounds=3": 4, "cycle.rounds=1": 3}
    assert data.select(where={"cycle.rounds": 1}).summary.cycles == 3
    assert data.pooled().summary.cycles == 7
    _, out, messages = analyze(tmp_path, "--json")
    assert [group["cycles"] for group in json.loads(out)["groups"]] == [
        4,
        3,
    ] and "different settings" in messages
    simulate_log(tmp_path / "c.hdf5", SMALL_LAB | {"target.pattern": "3x3"})
    with pytest.raises(InputError, match="cannot be pooled"):
        load(tmp_path).pooled()


def test_select_filters_by_planner_timing_and_date(tmp_path):
    def vary_settings(record):
        start = datetime(2026, 12, 1 + record.number, 23).timestamp()
        return replace(
            record, start_time_s=start, planner="ab"[record.number % 2], t1_us=20.0 + record.number // 4
        )

    data = load(simulate_log(tmp_path / "scan.hdf5", SMALL_LAB, cycles=6, edit=vary_settings))

    def select_cycles(**criteria):
        selection = data.select(**criteria)
        assert set(selection.rounds["cycle"]) == set(selection.cycles["cycle"])
        return selection.cycles["cycle"].tolist()

    assert len(data.groups()) == 4
    assert select_cycles(planner="b") == [1, 3, 5]
    assert select_cycles(planner="a", where={"timing.t1_us": 21}) == [4]
    assert select_cycles(since="2026-12-02", until="2026-12-04") == [1, 2, 3]
    assert select_cycles(since="2026-12-05T23:30") == [5]
    assert len(select_cycles(since="0001-01-01", until="9999-12-31")) == 6
    for criteria, message in [
        ({"where": {"timing.t1_us": [20, 21]}}, "No cycle"),
        ({"planner": "c"}, "No cycle"),
        ({"where": {"timing.t1": 1}}, "timing.t1_us"),
        ({"since": "1/2/26"}, "not a date"),
    ]:
        with pytest.raises(InputError, match=message):
            data.select(**criteria)


def test_failed_cycles_are_included_in_rates(analyze, tmp_path):
    def inject_failures(record):
        if record.number == 1:
            return replace(
                record, outcome=Outcome.FAILED, reason="underflow", rounds=(), frames=(), filling=0.0
            )
        if record.number == 2:
            bad = replace(replace_fault(record.rounds[0], "stale"), move_table=None)
            return replace(record, outcome=Outcome.BAD_FRAME, reason="stale", rounds=(bad,), filling=0.0)
        return record

    path = simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=4, ideal=True, edit=inject_failures)
    summary = json.loads(analyze(path, "--json", "--findings", "--report", tmp_path / "out.html")[1])
    assert (summary["defect_free"], summary["filling"]) == (2, 0.5)
    assert summary["defect_free_by_round"][-1]["value"] == summary["filling_by_round"][-1]["value"] == 0.5
    assert "1 of 4 cycles were cut short. Most often: underflow" in summary["findings"]


@pytest.mark.parametrize("cycles", [0, 1])
def test_log_with_zero_or_one_cycle_is_reported(analyze, tmp_path, cycles):
    path = simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=cycles)
    status, out, _ = analyze(
        path, "--json", "--findings", "--report", tmp_path / "out.html", "--csv", tmp_path
    )
    assert status == 0 and json.loads(out)["cycles"] == cycles


def test_summary_does_not_import_artiq_or_matplotlib(lossy_log):
    code = "import sys, artiq_pca_analysis as a; a.load(sys.argv[1]).summary; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code, lossy_log], capture_output=True, text=True, check=True
    )
    assert not {"artiq", "sipyco", "matplotlib"} & set(loaded.stdout.split())


def test_empty_log_is_skipped_in_directory(analyze, tmp_path):
    simulate_log(tmp_path / "a.hdf5", SMALL_LAB | {"traps.rows": 14, "target.pattern": "2x2"}, cycles=0)
    expected = load(simulate_log(tmp_path / "b.hdf5", SMALL_LAB)).summary
    _, out, messages = analyze(tmp_path, "--json")
    assert json.loads(out)["loading"] == expected.loading.to_dict()
    assert "a.hdf5 holds no finished cycle" in messages


def test_load_prefers_complete_log_over_partial_copy(tmp_path):
    def copy_log_during_run(record):
        if record.number == 2:
            shutil.copy(tmp_path / "b.hdf5", tmp_path / "a.hdf5")
        return record

    simulate_log(tmp_path / "b.hdf5", SMALL_LAB, cycles=5, edit=copy_log_during_run)
    assert [len(load(tmp_path / "a.hdf5")), len(load(tmp_path))] == [2, 5]


def test_load_expands_wildcards(results):
    assert len(load(results / "*" / "03" / "*1[23]-*.hdf5")) == 7


def test_select_accepts_settings_that_do_not_split_groups(tmp_path):
    lab = SMALL_LAB | {"timing.speed_um_per_ms": 150}
    simulate_log(tmp_path / "a.hdf5", lab | {"name": "87"}, cycles=2)
    simulate_log(tmp_path / "b.hdf5", lab | {"name": "Cs", "log.frames": "all"}, cycles=3)
    data = load(tmp_path)
    assert len(data.groups()) == 1
    selections = [{"name": 87}, {"log.frames": "all"}, {"timing.t2_us": 20}]
    assert [len(data.select(where=where)) for where in selections] == [2, 3, 5]


def test_time_estimates_have_nonnegative_bounds(tmp_path):
    summary = load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB, cycles=2)).summary
    assert summary.latency_median_ms.low == 0 < summary.latency_median_ms.value
    assert min(time.low for time in (summary.played_ms, *summary.budget_ms.values())) >= 0
