"""The array's kernel API, on the simulated core and through ARTIQ's real compiler."""

import queue
import threading
from contextlib import suppress

import numpy as np
import pytest

from artiq_pca.cycle.records import Loading, Outcome
from artiq_pca.errors import InputError
from artiq_pca.log.writer import LogWriter
from tests.experiments.test_kernel import extract_pulses, select_backend

pytestmark = pytest.mark.artiq

REARRANGE = "pca_rearrange.py"
# 24 target sites, and 16 traps in the zone. Even a full load of all traps seldom gives 24 atoms.
ZONED = {
    "target.pattern": "4x6",
    "target.corner": [3, 1],
    "traps.loading_probability": 0.25,
    "loading_zone.rows": [0, 1],
    "loading_zone.load_ms": 7,
}


def prepare_science(desk):
    from tests.experiments.user_experiments import Science

    experiment = desk.build(Science)
    experiment.prepare()
    return experiment


def get_tags(log, cycle, measurement):
    rows = log.tags[(log.tags["cycle"] == cycle) & np.isin(log.tags["measurement"], (-1, measurement))]
    return {row["name"].decode(): row["value"] for row in np.sort(rows, order="measurement")}


@pytest.fixture(params=["as Python", "compiled"])
def harness_factory(request, make_desk, monkeypatch):
    """The simulated core shares the host's objects. A compiled kernel, in an emulator, has only copies."""
    if request.param == "as Python":
        return make_desk
    pytest.importorskip("unicorn")
    pytest.importorskip("elftools")
    from tests.realtime.firmware import install_emulated_core

    core = install_emulated_core(monkeypatch)
    return lambda changes=None: make_desk(select_backend("spectrum") | (changes or {}), core)


def test_kernel_measures_tags_refills_and_changes_target(harness_factory, caplog):
    desk = harness_factory()
    experiment = prepare_science(desk)
    events = desk.core.record().events
    experiment.run()
    experiment.array.close()
    expected_occupancy = [k != 6 for k in range(16)]
    assert experiment.results == [True, 15, expected_occupancy, 15, 2, -1, 15, True, True, True, 5]
    assert len(extract_pulses(desk, events, "pca_load")) == 2
    assert "A science image is bad" in caplog.text
    with desk.log() as log:
        measurements = log.measurements
        assert measurements[["cycle", "good"]].tolist() == [(0, True), (0, False), (0, True), (2, True)]
        assert (
            measurements["on_target"][measurements["good"]].tolist() == [15, 15, 5]
            and measurements["fault"][1]
        )
        assert (measurements["frame"] >= 0).tolist() == [True, False, False, False]
        assert log.read_occupancy(science=True)[0, 2:6, 2:6].ravel().tolist() == expected_occupancy
        assert [get_tags(log, 0, index)["pulse"] for index in range(3)] == [0.5, 0.5, 1.5]
        assert (get_tags(log, 0, 0)["shot"], get_tags(log, 2, 0)) == (0, {"shot": 1})
        assert not log.cycles["outcome"].any()
        assert set(log.rounds["loading"][log.rounds["cycle"] == 1]) == {Loading.KEPT}
        assert log.get_target(len(log.rounds) - 1).name == "1x5"


def test_refills_exhaust_reservoir_without_blocking_on_disk(make_desk, monkeypatch):
    desk = make_desk()
    experiment = prepare_science(desk)
    disk_is_free = threading.Event()
    append = LogWriter.append
    monkeypatch.setattr(LogWriter, "append", lambda *arguments: disk_is_free.wait(60) and append(*arguments))
    with experiment.array:
        experiment.refill_until_exhausted()
        assert experiment.array.cycles.log.cycles == 0
        disk_is_free.set()
    experiment.array.close()
    with desk.log() as log:
        reservoir_count = log.rounds["atoms"][log.rounds["cycle"] == 0][-1] - 16
        assert experiment.results == [True] * reservoir_count + [False]
        assert log.cycles["outcome"].tolist() == [Outcome.DEFECT_FREE] * (reservoir_count + 1) + [
            Outcome.NO_SPARES
        ]


def test_delayed_science_image_is_flagged(make_desk, caplog):
    desk = make_desk()
    array = prepare_science(desk).array
    with array:
        array.assemble()
        desk.core.rpc_delay_s = 2.0
        array.measure()
    array.close()
    assert "The atoms waited" in caplog.text and desk.results["pca.summary.slow_cycles"] == 1


def test_custom_frame_source_supplies_frames(make_desk):
    from artiq.experiment import EnvExperiment

    from artiq_pca.experiments import AtomArray

    desk = make_desk()
    frames = queue.Queue()

    class Grabber:
        def next_frame(self, timeout_s):
            with suppress(queue.Empty):
                return frames.get(timeout=timeout_s)

    class Host(EnvExperiment):
        def run(self):
            pass

    array = AtomArray(desk.build(Host), frames=Grabber(), seed=1, ideal=True)
    array.prepare()
    desk.core.bench.frame_listeners[:] = [frames.put]
    with array:
        assert array.assemble() and array.measure() == 16
    array.close()


def test_kernel_api_misuse_raises_descriptive_errors(make_desk):
    experiment = prepare_science(make_desk())
    array = experiment.array
    with array:
        with pytest.raises(IndexError, match="needs an image"):
            array.occupied(0)
        with pytest.raises(InputError, match="needs a shot"):
            array.measure()
        with pytest.raises(InputError, match="no target 2"):
            array.assemble(2)
        with pytest.raises(InputError, match=r"Call array\.occupied"):
            experiment.read_occupancy_in_kernel()
        with pytest.raises(IndexError, match="number of target sites"):
            array.occupied(16)
    with pytest.raises(InputError, match=r"Target 2 \(9x9\).*does not fit"):
        array.add_target("9x9")
    assert array.add_target(np.eye(3, dtype=bool)) == 2
    array.close()


def test_compiler_accepts_loading_zone_and_rejects_occupancy_access(make_desk):
    desk = make_desk(select_backend("spectrum") | ZONED, compile_only=True)
    experiment = prepare_science(desk)
    assert desk.core.compile(experiment.refill_until_exhausted, (), {})[1].startswith(b"\x7fELF")
    with pytest.raises(InputError, match=r"Call array\.occupied"):
        desk.core.compile(experiment.read_occupancy_in_kernel, (), {})


def test_targets_alternate_and_are_evaluated_per_cycle(make_desk):
    desk = make_desk()
    desk.run(REARRANGE, cycles=6, more_targets="2x7; ring:5x5", ideal=True)
    assert desk.results["pca.summary.truly_defect_free"] == desk.results["pca.summary.defect_free"] == 6
    with desk.log() as log:
        last = log.cycles["first_round"] + log.cycles["rounds"] - 1
        targets = [log.get_target(index) for index in last]
        assert [target.name for target in targets] == ["", "2x7", "ring:5x5"] * 2
        assert all(log.read_occupancy()[i][t.species > 0].all() for i, t in zip(last, targets, strict=True))


def test_loading_zone_accumulates_more_atoms_than_one_load(make_desk):
    desk = make_desk(ZONED | {"losses.lifetime_s": 2.0, "cycle.reloads": 60})
    experiment = desk.prepare(REARRANGE, cycles=25, mode="refill")
    events = desk.core.record().events
    experiment.run()
    with desk.log() as log:
        rounds = log.rounds
        assert rounds["atoms"][0] < 24 and log.cycles["filling"].mean() > 0.97
        reloads = np.count_nonzero((rounds["loading"] == Loading.ZONE) & (rounds["round"] == 0))
    assert len(extract_pulses(desk, events, "pca_load")) == 1
    assert extract_pulses(desk, events, "pca_load_zone")[:, 1].tolist() == [7_000_000] * reloads
    assert reloads > 3


def test_refill_without_zone_reloads_only_on_empty_reservoir(make_desk):
    desk = make_desk({"losses.per_image": 0.05})
    desk.run(REARRANGE, cycles=30, mode="refill")
    with desk.log() as log:
        fresh = log.rounds["loading"][log.cycles["first_round"]] == Loading.FRESH
        is_exhausted = log.cycles["outcome"] == Outcome.NO_SPARES
    assert fresh.tolist() == [True, *is_exhausted[:-1]] and is_exhausted.any()


def test_lifetime_example_recovers_simulated_lifetime(make_desk):
    analysis = pytest.importorskip("artiq_pca_analysis")
    desk = make_desk(
        {"losses.lifetime_s": 6.0, "traps.rows": 12, "traps.columns": 12, "target.pattern": "6x6"}
    )
    experiment = desk.build("pca_example_lifetime.py")
    experiment.prepare()
    experiment.run()
    experiment.array.close()
    fit = analysis.fit_lifetime(analysis.load(desk.results["pca.log_path"])).lifetime
    # The example takes no seed, so allow twice its 95 % interval.
    assert abs(np.log(fit.value / 6.0)) < np.log(fit.high / fit.low) < 1
    assert desk.stored.get("pca.live.survival")["caption"]


def test_irregular_traps_sort_to_site_indices_and_refill_from_zone(make_desk):
    desk = make_desk()
    angles = 2.4 * np.arange(1, 25)
    spiral = (4 * np.sqrt(np.arange(1, 25)) * [np.sin(angles), np.cos(angles)]).T.round(2).tolist()
    (desk.folder / "lab.toml").write_text(
        f"traps.positions_um = {spiral}\ntarget.sites = [0]\nloading_zone.sites = [20, 21, 22, 23]\n"
        'cycle.planner = "auto"\ncycle.reloads = 100\n'
    )
    large_target = ", ".join(map(str, range(19)))
    desk.run(REARRANGE, cycles=3, target="1, 3, 4", more_targets=large_target, mode="refill", ideal=True)
    assert desk.results["pca.summary.truly_defect_free"] == 3
    assert desk.results["pca.arguments.target"] == "1, 3, 4"
    with desk.log() as log:
        assert log.read_occupancy().shape[1:] == (24,) and Loading.ZONE in log.rounds["loading"]


def test_ndscan_scan_is_tagged_automatically_and_reports_sites(make_desk):
    from sipyco import pyon

    pytest.importorskip("ndscan")
    desk = make_desk({"losses.lifetime_s": 3.0})
    holds = [float(hold) for hold in range(12)]  # more than ndscan sends to the core at once
    axis = {"fqn": "pca_example_lifetime_ndscan.LifetimeFragment.hold", "path": "*", "type": "list"}
    axis["range"] = {"values": holds, "randomise_order": True}
    scan = desk.build("pca_example_lifetime_ndscan.py", ndscan_params=pyon.encode({"scan": {"axes": [axis]}}))
    scan.prepare()
    scan.run()
    scan.fragment.atoms.array.close()
    order, sites, survival = (
        desk.results[f"ndscan.rid_0.points.{name}"]
        for name in ("axis_0", "channel_sites", "channel_survival")
    )
    with desk.log() as log:
        assert [get_tags(log, cycle, 0) for cycle in log.measurements["cycle"]] == [
            {"hold": h} for h in order
        ]
        assert np.array_equal(sites, log.read_occupancy(science=True).reshape(12, 64))
        assert survival == pytest.approx(log.measurements["on_target"] / 16)


@pytest.mark.parametrize("file", ["pca_example_ndscan.py", "pca_example_lifetime_ndscan.py"])
def test_ndscan_examples_run_with_default_arguments(make_desk, file):
    pytest.importorskip("ndscan")
    desk = make_desk()
    scan = desk.build(file)
    scan.prepare()
    scan.run()
    assert desk.results["ndscan.rid_0.completed"]


def test_sequences_load_from_ndscan_fragment(make_desk):
    pytest.importorskip("ndscan")
    changes = {"sequence.fragment": "tests.experiments.user_fragments.Sequences"}
    desk = make_desk(changes)
    experiment = desk.prepare(REARRANGE, cycles=2, ideal=True)
    desk.stored.set("mot.time", 0.04)  # as the run before this one might
    events = desk.core.record().events
    experiment.run()
    assert extract_pulses(desk, events, "pca_load")[:, 1] == pytest.approx([40_000_000] * 2, abs=1)
    assert desk.results["pca.summary.defect_free"] == 2

    desk = make_desk(changes | select_backend("spectrum"), compile_only=True)
    experiment = desk.prepare(REARRANGE)
    with experiment.array.apparatus.sequencer.sequences.enter_host_setup():
        assert desk.core.compile(experiment.run_cycles, (), {})[1].startswith(b"\x7fELF")
