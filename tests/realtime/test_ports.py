"""The Urukul and Phaser ports, on ARTIQ's drivers and the simulated core."""

import numpy as np
import pytest

from artiq_pca import InputError
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.rf.patterns import build_scope_pattern, build_wide_load_test
from artiq_pca.sim.device_db import simulated_crate
from tests.realtime.crate import generate_device_db, get_artiq_version
from tests.rf.plans import FLATTENING, build_bus_plan, build_random_walk_plan, build_small_lab

pytestmark = pytest.mark.artiq
CRATE_BACKENDS = pytest.mark.parametrize("backend", ["urukul", "phaser"])


def make_rig(backend, core=None, **changes):
    from tests.realtime.kernels import Rig
    from tests.sim.crate import create_device_manager

    if get_artiq_version() < 9 and (backend == "phaser" or changes.get("rf__urukul__ramp_generator")):
        pytest.skip("needs ARTIQ 9")
    core_settings = {f"rf__core__{key}": value for key, value in (core or {}).items()}
    rig = Rig(build_small_lab(backend, **core_settings, **changes), create_device_manager(**(core or {})))
    rig.init()
    return rig


@CRATE_BACKENDS
@pytest.mark.parametrize(
    "core",
    [
        {"event_ns": 150},
        {"event_ns": 2300},
        {"fifo_depth": 64},
        {"spread": True},
        {"spread": True, "lanes": 4},
    ],
    ids=str,
)
def test_budget_holds_on_core_matching_settings(backend, core):
    rig = make_rig(backend, core, timing__t1_us=15, timing__t2_us=15, aod__rows__flattening=FLATTENING)
    for plan in (
        build_random_walk_plan(2, tries=80),
        build_wide_load_test(rig.compiler, 12),
        build_bus_plan(range(8), 1, 11),
    ):
        length_mu, program = rig.play(plan)
        assert length_mu == round(1e3 * program.played_us)
        assert (rig.world.atoms == plan.final).all() and rig.world.is_off


@CRATE_BACKENDS
def test_disabling_outputs_recovers_from_interruption_at_any_event(backend):
    rig = make_rig(backend, aod__rows__tones=2, aod__columns__tones=2, rf__staircase__max_ramp_steps=4)
    plan = build_bus_plan([2, 3], 1)
    for events in range(60 if backend == "urukul" else 30):
        countdown = iter(range(events, -1, -1))

        def raise_after_countdown(countdown=countdown):
            if next(countdown, None) == 0:
                raise ZeroDivisionError

        rig.core._rtio.before_output = raise_after_countdown
        with pytest.raises(ZeroDivisionError):
            rig.play(plan)
        rig.dark()
        assert rig.world.is_off
        if events % 3 == 0:
            rig.play(plan)
            assert (rig.world.atoms == plan.final).all()


def parse_phaser_phases(events):
    """Return (sample, frequency word, phase offset) for each column tone whose accumulator was cleared."""
    words = {}
    tunes = []
    for time, channel, address, data in events:
        words[channel, address] = data
        if address == 3 and data == 0:
            tunes.append((time // 4, words[channel, 0], words[channel, 1]))
    return tunes


def parse_urukul_phases(events):
    """Return (sample, frequency word, phase offset) for each phased tune in the SPI `events`.

    A tune is CFR1 with autoclear, then the three transfers of a profile, then IO_UPDATE.
    """
    tunes = []
    for index, (_, _, address, data) in enumerate(events):
        if address == 0 and data == 1 << 13 | 2:
            (*_, middle), (*_, last), (time, *_) = events[index + 3 : index + 6]
            tunes.append((time, (middle >> 8 & 0xFF) << 24 | last >> 8, middle >> 16))
    return tunes


@CRATE_BACKENDS
def test_comb_phases_are_independent_of_tune_time(backend):
    rig = make_rig(backend)
    columns = [0, 1, 2, 3, 5, 6, 9, 11]
    events = rig.core.record().events
    rig.play(build_bus_plan(columns, 1))
    combs = (parse_phaser_phases if backend == "phaser" else parse_urukul_phases)(events)
    at_time_zero = [(offset * 2**16 - sample * word) % 2**32 / 2**16 for sample, word, offset in combs]
    expected = rig.compiler.tuning.axes[1].lines["phase"][1:][columns]
    assert np.abs((at_time_zero - expected + 2**15) % 2**16 - 2**15).max() <= 1


@pytest.mark.parametrize(("split", "step_events"), [(True, 5), (False, 8)])
def test_urukul_step_has_expected_event_count(split, step_events):
    rig = make_rig("urukul", rf__staircase__min_site_steps=8, rf__urukul__split_writes=split)
    counts = []
    for sites in (1, 2):
        events = rig.core.record().events
        rig.play(build_bus_plan([2, 3], sites))
        counts.append(len(events))
    assert counts[1] - counts[0] == step_events * 8


@pytest.mark.parametrize("ramp_generator", [False, True])
def test_failed_split_write_is_detected_and_unsplit_writes_work(monkeypatch, ramp_generator):
    from artiq_pca.backends.urukul.model import CS_FIRST_DDS, UrukulCard

    receive = UrukulCard.receive_bits

    def receive_and_reset_on_deselect(card, time, select, bits, length, deselects):
        receive(card, time, select, bits, length, deselects)
        if deselects and select >= CS_FIRST_DDS:
            card.chips[select - CS_FIRST_DDS].reset_serial()

    monkeypatch.setattr(UrukulCard, "receive_bits", receive_and_reset_on_deselect)
    with pytest.raises(ValueError, match=r"Set rf.urukul.split_writes = false"):
        make_rig("urukul")
    rig = make_rig("urukul", rf__urukul__split_writes=False, rf__urukul__ramp_generator=ramp_generator)
    for plan in (
        build_random_walk_plan(2, tries=40),
        build_wide_load_test(rig.compiler, 6),
        build_bus_plan(range(8), 1, 11),
    ):
        length_mu, program = rig.play(plan)
        assert length_mu == round(1e3 * program.played_us)
        assert (rig.world.atoms == plan.final).all() and rig.world.is_off


def test_phaser_resume_returns_false_after_reset():
    rig = make_rig("phaser")
    assert rig.resume(False) == (True, 0) and rig.resume(True) == (False, 0)


def test_incompatible_urukuls_are_rejected():
    from tests.controllers.harness import create_device_manager

    entries = generate_device_db("urukul")
    entries["urukul1_cpld"]["arguments"]["sync_device"] = "ttl_urukul0_io_update"
    with pytest.raises(InputError, match="with and without a sync_device"):
        create_lab_player(build_small_lab("urukul"), create_device_manager(entries).get)


def test_sysclk_too_slow_for_io_update_is_rejected():
    with pytest.raises(InputError, match="sysclk_mhz"):
        build_small_lab("urukul", rf__urukul__sysclk_mhz=400)


@pytest.mark.parametrize(("step_mhz", "t2_us"), [(0.002, 10_000), (0.002, 12), (3, 10_000), (3, 12), (1, 30)])
@pytest.mark.parametrize(("start", "goal"), [(0, 1), (11, 0)])
def test_ramp_generator_registers_stay_in_range(step_mhz, t2_us, start, goal):
    rig = make_rig(
        "urukul", rf__urukul__ramp_generator=True, aod__rows__step_mhz=step_mhz, timing__t2_us=t2_us
    )
    events = rig.core.record().events
    rig.play(build_bus_plan([2, 3], goal, row=start))
    words = [data for _, _, address, data in events if address == 0]
    first = words.index(0x0B << 24)
    _, upper, lower, _, down, up, _, rates = words[first : first + 8]
    if goal > start:
        step = up
        rate = rates & 0xFFFF
    else:
        step = down
        rate = rates >> 16
    assert 0 < lower < upper < 2**31 and 1 <= step <= upper - lower and rate >= 1
    # The ramp never ends early, and the final switch to the profile covers the small remainder.
    covered = step * (1e3 * t2_us * abs(goal - start) / (4 * rate)) / (upper - lower)
    assert 1 - 3 / (upper - lower) ** 0.5 < covered <= 1


@pytest.mark.parametrize(
    ("backend", "card", "changes", "named"),
    [
        (
            "urukul",
            {"refclk": 937.5e6, "pll_en": 0, "clk_div": 1},
            {},
            "sysclk_mhz = 1000, but device_db.py gives 'urukul0_ch0' 937.5",
        ),
        ("urukul", {"dds": "ad9912"}, {}, "to be a AD9910, but it is a AD9912"),
        ("urukul", {}, {"rf__urukul__row_cards": ["urukul7"]}, "needs the device 'urukul7_ch0'"),
        ("urukul", {"proto_rev": 8}, {"rf__urukul__ramp_generator": True}, "needs the DRCTL pin"),
        ("phaser", {"dds_bandwidth": 500e6}, {}, "bandwidth_mhz = 250, but .* 500"),
        ("phaser", {"tones": 12}, {}, "tones = 26, but .* 12"),
        ("phaser", {"hardware_variant": "upconverter"}, {}, "only the baseband board"),
        ("ideal", {}, {}, "has a real core device"),
    ],
)
def test_lab_inconsistent_with_drivers_is_rejected(backend, card, changes, named):
    from tests.controllers.harness import create_device_manager

    card = {key: value for key, value in card.items() if key != "proto_rev" or get_artiq_version() >= 9}
    with pytest.raises(InputError, match=named):
        create_lab_player(
            build_small_lab(backend, **changes),
            create_device_manager(generate_device_db(backend, **card)).get,
        )


def test_tuning_words_use_device_clock():
    from tests.realtime.kernels import Rig
    from tests.sim.crate import create_device_manager

    # ARTIQ 8's pll_n = 32 and ARTIQ 9's computed pll_n = 33 give different clocks from this reference.
    changes = {"AD9910": {"sync_delay_seed": -1}, "CPLD": {"refclk": 120e6}}
    sysclk_mhz = 960 if get_artiq_version() < 9 else 990
    entries = {name: entry for name, entry in simulated_crate().items() if entry["class"] in changes}
    for entry in entries.values():
        entry["arguments"].update(changes[entry["class"]])
    rig = Rig(build_small_lab("urukul", rf__urukul__sysclk_mhz=sysclk_mhz), create_device_manager(entries))
    rig.init()
    plan = build_scope_pattern(rig.compiler)
    rig.play(plan)
    assert (rig.world.atoms == plan.final).all()


def make_synchronised_rig(on_satellite):
    """Urukuls from ARTIQ's device_db generator, with their synchronisation data in their EEPROMs."""
    from tests.controllers.harness import create_device_manager
    from tests.realtime.kernels import Rig

    crate = simulated_crate(urukul_cards=0)
    entries = generate_device_db("urukul", on_satellite=on_satellite, synchronization=True)
    entries |= {name: crate[name] for name in ("core", "pca_load", "pca_image", "pca_camera_trigger")}
    for index, name in enumerate(("pca_load", "pca_image", "pca_camera_trigger")):
        entries[name]["arguments"]["channel"] = 0x1000 + index
    return Rig(build_small_lab("urukul"), create_device_manager(entries))


@pytest.mark.parametrize("on_satellite", [False, True])
def test_synchronised_urukul_initialises_from_eeprom(on_satellite):
    rig = make_synchronised_rig(on_satellite)
    rig.init()
    plan = build_bus_plan([2, 3], 1)
    rig.play(plan)
    assert (rig.world.atoms == plan.final).all()


def test_driver_init_underflows_on_simulated_satellite():
    from artiq.coredevice.exceptions import RTIOUnderflow

    local = make_synchronised_rig(on_satellite=False)
    local.init_driver(local.player.port.tones[0].dds)
    remote = make_synchronised_rig(on_satellite=True)
    with pytest.raises(RTIOUnderflow):
        remote.init_driver(remote.player.port.tones[0].dds)


@pytest.mark.parametrize("has_servo", [False, True])
def test_simulated_phaser_supports_driver_with_and_without_servo(monkeypatch, has_servo):
    driver = pytest.importorskip("artiq.coredevice.phaser_drtio", reason="needs ARTIQ 9")
    if hasattr(driver, "PhaserServo") and not has_servo:
        pytest.skip("this ARTIQ has the servo")
    if has_servo and not hasattr(driver, "PhaserServo"):
        create = driver.PhaserMTDDSChannel.__init__

        # The two constructors as of m-labs/artiq PR 2923.
        class PhaserServo:
            def __init__(self, dmgr, channel, core_device="core"):
                self.channel = channel

        def create_with_servo(channel, dmgr, servo_device, **arguments):
            create(channel, dmgr, **arguments)
            channel.servo = dmgr.get(servo_device)

        monkeypatch.setattr(driver, "PhaserServo", PhaserServo, raising=False)
        monkeypatch.setattr(driver.PhaserMTDDSChannel, "__init__", create_with_servo)
    rig = make_rig("phaser")
    plan = build_bus_plan([2, 3], 1)
    rig.play(plan)
    assert (rig.world.atoms == plan.final).all()
    assert all(hasattr(channel, "servo") == has_servo for channel in rig.player.port.channels)


@pytest.mark.parametrize(
    ("backend", "name", "spoil", "message"),
    [
        ("urukul", "urukul0_ch0", {"pll_vco": 0}, r"is in device_db.py, but its driver refused.*sysclk"),
        ("urukul", "urukul0_ch0", {"pll": 32}, r"its driver refused.*'pll'"),
        ("urukul", "urukul0_cpld", {"spi_device": "spi9"}, r"needs 'spi9', which device_db.py does not"),
        ("urukul", "urukul0_cpld", {"clk_div": 9}, r"needs 'urukul0_cpld', which is in device_db.py"),
        ("spectrum", "pca_spectrum_trigger", {"chanel": 1}, r"trigger_ttl needs.*driver refused.*'chanel'"),
    ],
)
def test_invalid_driver_arguments_are_reported_with_cause(backend, name, spoil, message):
    from tests.controllers.harness import create_device_manager

    entries = simulated_crate(compile_only=True)
    entries[name]["arguments"].update(spoil)
    with pytest.raises(InputError, match=message):
        create_lab_player(build_small_lab(backend), create_device_manager(entries).get)
