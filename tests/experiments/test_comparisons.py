"""Recommendations of Scan timing and Benchmark planners in the virtual lab."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.artiq

SCAN = "pca_scan_timing.py"
BENCHMARK = "pca_benchmark_planners.py"


def build_explicit_scan(*times_us):
    return {"ty": "ExplicitScan", "sequence": [1e-6 * time_us for time_us in times_us]}


def read_proposal(desk):
    return tomllib.loads(Path(desk.results["pca.proposal_file"]).read_text())


def test_default_scan_brackets_configured_times(make_desk):
    desk = make_desk({"timing.t1_us": 400, "timing.t2_us": 100})
    desk.prepare(SCAN)
    t1, t2 = (1e6 * np.array(desk.results[f"pca.arguments.{name}"]) for name in ("t1", "t2"))
    assert t1[0] < 400 < t1[-1] < 2000 and t2[0] < 100 < t2[-1] and np.isclose(t1, 400).any()


def test_sweep_scan_proposes_setting_and_failed_scan_clears_it(make_desk, capsys, caplog):
    desk = make_desk()
    scan = {
        "t1": build_explicit_scan(40),
        "t2": build_explicit_scan(2, 40, 60, 90),
        "shots": 2,
        "ideal": True,
    }
    desk.run(SCAN, sweeps="minimum-jerk, linear", **scan)
    timing = read_proposal(desk)["timing"]
    assert (timing["t1_us"], timing["t2_us"]) == (40, 60) and desk.results["pca.scan.recommended_t2"] == 60e-6
    assert timing["sweep"] == desk.results["pca.scan.recommended_sweep"]
    assert f"artiq-pca accept {desk.results['pca.proposal_file']} --config" in capsys.readouterr().out
    assert desk.results["pca.scan.by_sweep.survival"].shape == (1, 4, 2)
    assert desk.results["pca.scan.survival"].shape == (1, 4)
    with desk.log() as log:
        assert set(log.cycles["sweep"]) == {b"minimum-jerk", b"linear"}

    desk.run(SCAN, t1=build_explicit_scan(1, 2), t2=build_explicit_scan(1, 2), shots=2)
    assert "No setting is recommended" in caplog.text and "Scan t1 from 2 to 12 us" in caplog.text
    assert np.isnan(desk.stored.get("pca.scan.recommended_t2")) and not desk.stored.get("pca.proposal_file")
    assert "accept" not in capsys.readouterr().out
    assert "No setting is recommended" in desk.stored.get("pca.live.timing")["caption"]


def test_benchmark_recommends_no_planner_at_low_survival(make_desk, caplog):
    desk = make_desk()
    desk.run(BENCHMARK, planners="pca, hca", shots=2, t2=1e-6)
    assert "No planner is recommended" in caplog.text and "pca.benchmark.recommended" not in desk.results
    desk.run(BENCHMARK, planners="pca, hca", shots=2, ideal=True)
    assert read_proposal(desk) == {"cycle": {"planner": desk.results["pca.benchmark.recommended"]}}
