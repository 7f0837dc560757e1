"""The simulated core's rules, each exercised by a small kernel on ARTIQ's real drivers."""

import time

import numpy as np
import pytest

from artiq_pca.backends.channels import RTIOBusy, RTIOCollision, RTIOSequenceError
from artiq_pca.errors import InputError
from tests.sim.traces import load_small_lab

pytestmark = pytest.mark.artiq


@pytest.fixture
def make_probe():
    from tests.sim.programs import Probe

    return Probe


@pytest.fixture
def probe(make_probe):
    return make_probe()


@pytest.fixture
def underflow():
    from artiq.coredevice.exceptions import RTIOUnderflow

    return RTIOUnderflow


def test_events_are_recorded_with_timestamps(probe):
    probe.toggle(3, 2000, 0)
    start = probe.events[0][0]
    assert probe.events == [(start + 2000 * k, probe.load.channel, 0, 1 - k % 2) for k in range(3)]


def test_events_closer_than_the_cpu_cost_underflow(make_probe, underflow):
    make_probe(event_ns=800).toggle(2000, 800, 0)
    with pytest.raises(underflow, match="pca_load"):
        make_probe(event_ns=800).toggle(2000, 720, 0)


def test_full_lane_blocks_cpu_regardless_of_slack(make_probe, underflow):
    assert make_probe().toggle(1000, 2000, 10**9) == pytest.approx(128 * 2000, abs=2000)
    assert make_probe(spread=True).toggle(1000, 2000, 10**9) > 10**9
    with pytest.raises(underflow):
        make_probe().toggle(300, 400, 10**9)


def test_only_synchronous_rpc_costs_round_trip(make_probe):
    start_s = time.monotonic()
    portable, asynchronous, synchronous = make_probe(rpc_delay_s=500).measure_slack_costs()
    assert portable == 1000  # the counter read
    assert portable < asynchronous < 100_000
    assert synchronous == 500 * 10**9 + 1000
    assert time.monotonic() - start_s < 100


def test_rpc_consumes_slack(probe, underflow):
    probe.pulse_after_rpc(True)
    with pytest.raises(underflow):
        probe.pulse_after_rpc(False)


def test_rpc_rejects_unannotated_return_and_nested_kernel(probe):
    probe.on_host = lambda: 1
    with pytest.raises(ValueError, match="no return annotation"):
        probe.pulse_after_rpc(True)
    probe.on_host = lambda: probe.set_ttls_simultaneously(1)
    with pytest.raises(RuntimeError, match="one kernel at a time"):
        probe.pulse_after_rpc(True)


def test_more_simultaneous_events_than_lanes_raise_sequence_error(probe):
    probe.set_ttls_simultaneously(8)
    with pytest.raises(RTIOSequenceError, match="ttl_urukul2_sw0"):
        probe.set_ttls_simultaneously(9)


def test_ttl_event_replaces_at_same_time_and_collides_within_cycle(probe):
    probe.switch_off_and_on(0)
    assert [event[3] for event in probe.events] == [1]
    probe.switch_off_and_on(8)
    with pytest.raises(RTIOCollision, match="pca_load"):
        probe.switch_off_and_on(3)


def test_spi_write_during_transfer_raises_busy_error(probe):
    probe.write_two_words(0)
    with pytest.raises(RTIOBusy, match="spi_urukul0"):
        probe.write_two_words(80)


def test_reset_discards_queued_events(probe):
    probe.reset_with_queued_event()
    assert [event[1] for event in probe.events] == [probe.load.channel]


def test_parallel_rounding_and_overflow_have_kernel_semantics(probe):
    assert probe.measure_parallel_mu() == 40
    assert probe.evaluate_arithmetic() == (3, -3, -(2**31), -(2**24) + 1, 2)


def test_precompiled_generated_kernel_runs_after_close(probe):
    run = probe.core.precompile(probe.generated, probe)
    run()
    probe.core.close()
    run()
    assert len(probe.events) == 4


def test_probe_kernel_compiles_with_real_compiler(make_probe):
    probe = make_probe()
    library = probe.core.compile(type(probe).toggle, (probe, 3, 2000, 0), {}, attribute_writeback=False)[1]
    assert library.startswith(b"\x7fELF")


@pytest.mark.parametrize(("light_s", "light_fraction"), [(0.02, 1.0), (0.01, 0.5), (0.05, 1.0)])
def test_ttl_loading_and_imaging_deliver_frame_before_rpc(probe, light_s, light_fraction):
    world = probe.core.attach(load_small_lab({"simulation.background_photons": 0}), seed=1, ideal=True)
    frames = []
    frame_counts = []
    probe.core.bench.frame_listeners.append(frames.append)
    probe.on_host = lambda: frame_counts.append(len(frames))
    probe.acquire_frame(light_s)
    assert frame_counts == [1]
    assert world.atoms.any()
    assert (frames[0] - 500.0).sum() == pytest.approx(light_fraction * 60 * 60 * world.atoms.sum(), rel=0.01)
    assert world.time_s == pytest.approx(0.1 + max(light_s, 0.02), abs=0.005)


def test_slow_rpc_causes_vacuum_loss(make_probe):
    probe = make_probe(rpc_delay_s=5)
    world = probe.core.attach(load_small_lab({"losses.lifetime_s": 5.0}, size=60), seed=1)
    probe.acquire_frame(0.02)
    assert world.atoms.mean() == pytest.approx(0.5 * np.exp(-4.9 / 5), abs=0.03)


def test_invalid_setting_error_names_setting(probe):
    with pytest.raises(InputError, match=r"event_ns = 1e-06"):
        type(probe.core)(probe.devices, event_ns=1e-6)
    with pytest.raises(InputError, match="Did you mean 'pca_load'"):
        probe.core.attach(load_small_lab({"sequence.load_ttl": "pca_lod"}))
    with pytest.raises(InputError, match="not a TTL"):
        probe.core.attach(load_small_lab({"sequence.load_ttl": "spi_urukul0"}))


def record_tones(probe):
    probe.core.attach(load_small_lab({"rf.backend": "urukul"}))
    traces = probe.core.record().traces
    return lambda: [tuple(row)[1:5] for trace in traces for row in trace if row["amplitude"]]


@pytest.mark.parametrize(
    ("switch_on", "attenuation_db", "amplitude"), [(1, 10, 0.5), (1, 16, 0.2506), (0, 10, 0)]
)
def test_ad9910_outputs_and_reads_back_driver_settings(probe, switch_on, attenuation_db, amplitude):
    get_tones = record_tones(probe)
    assert probe.set_tone(switch_on, attenuation_db) == (round(91e6 * 2**32 / 1e9), 0x2000)
    assert get_tones()[-1:] == [pytest.approx((0, 1, 91e6, amplitude), rel=1e-3)] * switch_on


@pytest.mark.parametrize(
    ("update", "interrupted", "io_reset", "is_applied"),
    [(1, 0, 0, True), (0, 0, 0, False), (1, 1, 0, False), (1, 1, 1, True)],
)
def test_register_write_requires_io_update_and_idle_serial_port(
    probe, update, interrupted, io_reset, is_applied
):
    get_tones = record_tones(probe)
    probe.set_tone(True, 10)
    probe.write_profile(2**29, update, interrupted, io_reset)
    assert (get_tones()[-1][2] == 125e6) == is_applied


def test_ramp_generator_pauses_on_hold_and_stops_at_limit(probe):
    if not hasattr(probe.dds, "cfg_drctl"):
        pytest.skip("needs ARTIQ 9")
    probe.core.attach(load_small_lab({"rf.backend": "urukul"}))
    probe.set_tone(True, 10)
    traces = probe.core.record().traces
    probe.ramp_amplitude(5000)
    rows = np.concatenate(traces)
    rising = np.flatnonzero(rows["amplitude_slope_per_s"])
    assert rows["amplitude_slope_per_s"][rising] == pytest.approx([0.5 / 40e-6] * 2, rel=0.002)
    assert rows["time_ns"][-1] - rows["time_ns"][rising[0]] == pytest.approx(45_000, abs=40)
    assert rows["amplitude"][-1] == pytest.approx(0.5, rel=1e-3)


def test_real_time_mode_limits_clock_to_host_time(make_probe):
    probe = make_probe(real_time=True, rpc_delay_s=0.1)
    start_s = time.monotonic()
    probe.pulse_after_rpc(True)
    assert time.monotonic() - start_s >= 0.09


def test_compile_only_crate_uses_artiq_core():
    from artiq.coredevice.core import Core

    from tests.sim.crate import create_device_manager

    devices = create_device_manager(compile_only=True, target="cortexa9")
    ttl = devices.get("pca_load")
    assert type(ttl.core) is Core
    assert ttl.core.compile(type(ttl).on, (ttl,), {})[1].startswith(b"\x7fELF")
