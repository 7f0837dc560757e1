"""The real player on ARTIQ's real drivers, decoded by the chip models and applied to the virtual lab."""

import gc
import sys
import tracemalloc
from importlib.util import find_spec
from itertools import groupby

import numpy as np
import pytest

from artiq_pca.realtime.embedded import EmbeddedRf
from tests.sim.traces import load_small_lab

pytestmark = pytest.mark.artiq

BACK_ENDS = {
    "ideal": {"rf.backend": "ideal"},
    "urukul": {"rf.backend": "urukul"},
    "ramp generator": {"rf.backend": "urukul", "rf.urukul.ramp_generator": True},
    "phaser": {"rf.backend": "phaser"},
    "spectrum": {"rf.backend": "spectrum"},
}
FLATTENED = {f"aod.{axis}.flattening": [[96, 1.0], [100, 0.8], [104, 1.1]] for axis in ("rows", "columns")}
on_cards = pytest.mark.parametrize("name", ["urukul", "ramp generator", "phaser"])


def create_rearranger(name, changes=None, **arguments):
    from tests.sim.programs import Rearranger

    if name in ("ramp generator", "phaser") and find_spec("artiq.coredevice.phaser_drtio") is None:
        pytest.skip("needs ARTIQ 9")
    if name == "spectrum" and find_spec("spcm") is None:
        pytest.skip("needs spcm")
    lab = load_small_lab({"target.pattern": "5x5", **BACK_ENDS[name], **(changes or {})}, size=9)
    return Rearranger(lab, **arguments)


def iter_tone_rows(trace):
    for axis, tone in sorted(set(zip(trace["axis"], trace["tone"], strict=True))):
        yield (axis, tone), trace[(trace["axis"] == axis) & (trace["tone"] == tone)]


def sample_tone(rows, times_ns):
    """Return one tone's frequency and amplitude at `times_ns`."""
    index = np.searchsorted(rows["time_ns"], times_ns, "right") - 1
    last = rows[index]
    hz = last["frequency_hz"] + 1e-9 * (times_ns - last["time_ns"]) * last["frequency_slope_hz_per_s"]
    return hz, np.where(index < 0, 0, last["amplitude"])


def iter_row_runs(rows, mask):
    """Yield the preceding, first and following row of each run of `rows` in which `mask` is True."""
    for is_selected, run in groupby(range(len(rows)), mask.__getitem__):
        if is_selected:
            indices = list(run)
            yield rows[indices[0] - 1], rows[indices[0]], rows[indices[-1] + 1]


@pytest.mark.parametrize("name", BACK_ENDS)
@pytest.mark.parametrize("rpc_delay_s", [1e-3, 50e-3, 5.0])
def test_cycle_fills_target_for_any_rpc_delay(name, rpc_delay_s):
    lab = create_rearranger(name, rpc_delay_s=rpc_delay_s)
    for _ in range(2):
        lab.run_cycle(clean_up=False)
        assert lab.world.atoms[lab.target].all()
        assert lab.world.is_off
    assert not any(lab.world.lost.values())
    assert lab.world.time_s > 4 * rpc_delay_s


@on_cards
@pytest.mark.parametrize(
    ("changes", "planner"),
    [({}, "pca"), ({}, "two-pass"), (FLATTENED, "pca"), ({"timing.sweep": "minimum-jerk"}, "pca")],
    ids=["pca", "two-pass", "flattened", "minimum-jerk"],
)
def test_decoded_rf_matches_embedded_runner(name, changes, planner):
    lab = create_rearranger(name, changes, planner=planner)
    decoded, length_ns = lab.record_cycle()
    embedded = EmbeddedRf(lab.world.lab).play(lab.program.words)
    assert length_ns == pytest.approx(1e3 * lab.program.played_us)
    assert lab.world.atoms[lab.target].all()
    expected = dict(iter_tone_rows(embedded))
    assert set(expected) == {tone for tone, rows in iter_tone_rows(decoded) if rows["amplitude"].any()}
    for tone, rows in iter_tone_rows(decoded):
        # Cards latch 16 ns apart, so sample just inside both ends of each interval between changes.
        changes_ns = np.unique(np.append(expected[tone]["time_ns"], length_ns + 1000))
        long = np.diff(changes_ns) > 100
        times_ns = np.concatenate([changes_ns[:-1][long] + 60, changes_ns[1:][long] - 40])
        hz, amplitude = sample_tone(rows, times_ns)
        expected_hz, expected_amplitude = sample_tone(expected[tone], times_ns)
        assert amplitude == pytest.approx(expected_amplitude, abs=1e-12)
        # The ramp generator's step is rounded, and it starts a few clock cycles late.
        tolerance_hz = 3000 if name == "ramp generator" else 1e-3
        assert hz[expected_amplitude > 0] == pytest.approx(
            expected_hz[expected_amplitude > 0], abs=tolerance_hz
        )


@on_cards
@pytest.mark.parametrize(("t1_us", "t2_us"), [(15, 15), (35, 30), (60, 35), (23.457, 17.123)])
def test_ramp_and_sweep_durations_match_t1_and_t2(name, t1_us, t2_us):
    lab = create_rearranger(
        name, {"timing.t1_us": t1_us, "timing.t2_us": t2_us, "rf.staircase.min_site_steps": 8}
    )
    trace, _ = lab.record_cycle()
    ramp_errors_ns = []
    sweep_errors_ns = []
    for (axis, _), rows in iter_tone_rows(trace):
        is_ramping = (rows["amplitude"] > 0) & (rows["amplitude"] < trace["amplitude"].max())
        for _, first, after in iter_row_runs(rows, is_ramping):
            ramp_errors_ns.append(after["time_ns"] - first["time_ns"] - 1e3 * t1_us)
        # The ramp generator first runs to its start, in one clock cycle.
        brief = np.append(np.diff(rows["time_ns"]) < 8, False)
        rows = rows[~(brief & (rows["frequency_slope_hz_per_s"] != 0))]
        sites = (rows["frequency_hz"] - lab.world.lab.get_line_frequencies_hz(axis)[0]) / 1e6
        moving = (np.abs(sites - sites.round()) > 1e-5) | (rows["frequency_slope_hz_per_s"] != 0)
        for before, first, after in iter_row_runs(rows, moving & (rows["amplitude"] > 0)):
            length = round(abs(after["frequency_hz"] - before["frequency_hz"]) / 1e6)
            sweep_errors_ns.append(after["time_ns"] - first["time_ns"] - 1e3 * t2_us * length)
    assert min(len(ramp_errors_ns), len(sweep_errors_ns)) >= 10
    assert np.abs(ramp_errors_ns).max() <= 8
    assert np.abs(sweep_errors_ns).max() <= 8
    assert lab.world.atoms[lab.target].all()


@on_cards
@pytest.mark.parametrize(
    "fault", [{"stall_s": 0.01}, {"error": KeyboardInterrupt()}], ids=["underflow", "error"]
)
def test_fault_during_move_disables_all_tones(name, fault):
    from artiq.coredevice.exceptions import RTIOUnderflow

    lab = create_rearranger(name)
    for after_events in range(150, 162):  # every event offset within a write
        lab.core.inject_fault(after_events, **fault)
        with pytest.raises((RTIOUnderflow, KeyboardInterrupt)):
            lab.run_cycle()
        assert lab.world.is_off
    lab.run_cycle()
    assert lab.world.atoms[lab.target].all()


def test_device_db_fault_occurs_once_on_ideal_back_end():
    from artiq.coredevice.exceptions import RTIOUnderflow

    lab = create_rearranger("ideal", fault={"stall_s": 1.0})
    with pytest.raises(RTIOUnderflow):
        lab.run_cycle()
    lab.run_cycle()
    assert lab.world.atoms[lab.target].all()


@on_cards
def test_fault_without_cleanup_leaves_tones_active(name):
    lab = create_rearranger(name)
    lab.core.inject_fault(150, error=ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        lab.run_cycle(clean_up=False)
    assert not lab.world.is_off


@pytest.mark.parametrize("name", ["urukul", "phaser"])
def test_core_slower_than_configured_event_ns_underflows(name):
    from artiq.coredevice.exceptions import RTIOUnderflow

    lab = create_rearranger(name, {"rf.core.event_ns": 200, "timing.t1_us": 15, "timing.t2_us": 15})
    with pytest.raises(RTIOUnderflow):
        lab.run_cycle()


def test_reset_disables_phaser_until_reinitialised():
    lab = create_rearranger("phaser")
    lab.reset()
    assert not lab.record_cycle()[0]["amplitude"].any()
    lab.init()
    lab.run_cycle()
    assert lab.world.atoms[lab.target].all()


def test_memory_use_is_constant_across_cycles():
    lab = create_rearranger("urukul", {"target.pattern": "2x2"})
    sizes = []
    tracemalloc.start()
    try:
        for _ in range(3):
            batch_sizes = []
            for _ in range(10):
                lab.run_cycle()
                # The interpreter's type cache is bounded, but takes hundreds of cycles to fill.
                getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
                gc.collect()
                batch_sizes.append(tracemalloc.get_traced_memory()[0])
            sizes.append(min(batch_sizes))  # the last cycle's events vary in size
    finally:
        tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000
