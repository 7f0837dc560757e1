"""Test routing, clock, amplitude and counters against the manual and measurements on an M4i.9622."""

from contextlib import closing
from functools import partial

import pytest

from artiq_pca.backends.spectrum.driver import open_card
from artiq_pca.backends.spectrum.mock_dds_card import DDS50, MockDdsCard
from artiq_pca.backends.spectrum.mock_driver import DriverError, load_mock_spcm
from artiq_pca.backends.spectrum.service import SpectrumService
from artiq_pca.backends.spectrum_samples.mock_sequence_card import MockSequenceCard
from artiq_pca.backends.spectrum_samples.service import SamplesService
from artiq_pca.errors import InputError
from artiq_pca.jit import COMPILED
from artiq_pca.log.reader import LogReader
from artiq_pca.log.writer import LogWriter
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rpc.remote import ControllerFault
from tests.backends.spectrum.shots import (
    assert_same_rf,
    compile_random_shot,
    connect_client,
    make_spectrum_lab,
)
from tests.backends.spectrum.test_playing import make_tone_settings

DDS = {"rf.backend": "spectrum"}
SAMPLES = {"rf.backend": "spectrum-samples"}
SMALL = {"traps.rows": 6, "traps.columns": 6, "target.pattern": "3x3"}
REFERENCE = "rf.spectrum.reference_clock_mhz"
SAMPLE_RATE = "rf.spectrum_samples.sample_rate_mhz"
FULL_SCALE = "rf.spectrum.full_scale_mv"


@pytest.fixture
def mock_driver(awg):
    """The `spcm` package, and the mock driver under it."""
    return load_mock_spcm()


def assert_round_plays(service, lab):
    client, trigger = connect_client(service, lab)
    program = compile_random_shot(lab)[1]
    for _ in range(2):
        client.load(program)
        assert_same_rf(trigger(), EmbeddedRf(lab).play(program.words))


def test_dds50_card_has_47_cores_on_ch0_after_reset(mock_driver):
    spcm, driver = mock_driver
    with closing(open_card(spcm, driver.add_card(partial(MockDdsCard, firmware=DDS50))[0])) as card:
        masks = [card.get_i(spcm.SPC_DDS_CORES_ON_CH0 + channel) for channel in range(4)]
    assert masks == [2**47 - 1, 2**47, 2**48, 2**49]


def test_two_dds50_cards_play_50_tones_each_after_reset(awg):
    lab = make_spectrum_lab(make_tone_settings(50, 50, cards=2))
    service = awg(lab)
    assert_round_plays(service, lab)
    service.dark()
    for card in service.models:
        assert card.get(card._names.SPC_DDS_CORES_ON_CH0) == 2**50 - 1


@pytest.mark.parametrize("backend", [DDS, SAMPLES], ids=str)
def test_reference_below_10_mhz_is_rejected_but_log_opens(awg, backend, tmp_path):
    lab = make_spectrum_lab(backend | SMALL | {REFERENCE: 5})
    for build in (Compiler, awg):
        with pytest.raises(InputError, match=r"reference_clock_mhz = 5 is below .* 10 MHz"):
            build(lab)
    LogWriter(tmp_path / "log.hdf5", lab).close()
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.lab.rf.spectrum.reference_clock_mhz == 5
    card = awg(lab.replace({REFERENCE: 10})).models[0]
    with pytest.raises(DriverError, match="not allowed"):
        card.set(card._names.SPC_REFERENCECLOCK, 9_999_999)


@pytest.mark.parametrize(
    ("backend", "service_class", "card_class"),
    [(DDS, SpectrumService, MockDdsCard), (SAMPLES, SamplesService, MockSequenceCard)],
    ids=["dds", "samples"],
)
def test_amplitude_is_limited_to_card_maximum(mock_driver, backend, service_class, card_class):
    if backend is SAMPLES and not COMPILED:
        pytest.skip("samples need numba")
    spcm, driver = mock_driver
    identifier, card = driver.add_card(partial(card_class, high_bandwidth=True))
    service_class(spcm, make_spectrum_lab(backend), [identifier]).close()
    assert card.get(spcm.SPC_AMP0) == 480
    with pytest.raises(DriverError, match="not allowed"):
        card.set(spcm.SPC_AMP0, 481)
    for high_bandwidth, limit_mv in ((True, 480), (False, 2000)):
        identifier, _ = driver.add_card(partial(card_class, high_bandwidth=high_bandwidth))
        with pytest.raises(InputError, match=f"full_scale_mv = {limit_mv + 1} exceeds the {limit_mv} mV"):
            service_class(spcm, make_spectrum_lab(backend | {FULL_SCALE: limit_mv + 1}), [identifier])


@pytest.mark.parametrize("backend", [DDS, SAMPLES], ids=str)
def test_simulation_selects_card_that_supports_full_scale(awg, backend):
    lab = make_spectrum_lab(backend | SMALL | {FULL_SCALE: 2500})
    assert_round_plays(awg(lab), lab)


@pytest.mark.parametrize(
    ("reference_mhz", "expected_mhz"), [(None, 312.5), (10, 320), (100, 400), (125, 375)]
)
def test_default_sample_rate_is_multiple_of_reference(awg, reference_mhz, expected_mhz):
    lab = make_spectrum_lab(SAMPLES | SMALL | ({REFERENCE: reference_mhz} if reference_mhz else {}))
    service = awg(lab)
    card = service.models[0]
    assert card.get(card._names.SPC_SAMPLERATE) == 1e6 * expected_mhz
    assert_round_plays(service, lab)
    card.set(card._names.SPC_SAMPLERATE, 312_500_000)
    assert (card.get(card._names.SPC_SAMPLERATE) == 312_500_000) == (reference_mhz is None)


def test_explicit_sample_rate_must_be_multiple_of_reference():
    Compiler(make_spectrum_lab(SAMPLES | {REFERENCE: 125, SAMPLE_RATE: 500}))
    with pytest.raises(InputError, match=r"sample_rate_mhz = 312\.5 is not a multiple of .* = 125"):
        Compiler(make_spectrum_lab(SAMPLES | {REFERENCE: 125, SAMPLE_RATE: 312.5}))


@pytest.mark.parametrize("reported_count", [0, 1000])
def test_round_completion_check_ignores_queue_count(awg, reported_count):
    lab = make_spectrum_lab(SMALL)
    service = awg(lab)
    card = service.models[0]
    card._get_reported_command_count = lambda: reported_count
    assert_round_plays(service, lab)
    client, trigger = connect_client(service, lab)
    client.load(compile_random_shot(lab)[1])
    with pytest.raises(ControllerFault, match="never played"):
        client.load(compile_random_shot(lab)[1])
    assert len(trigger()) == 0


def test_unexecuted_last_group_is_reported(awg):
    lab = make_spectrum_lab(SMALL)
    service = awg(lab)
    client, trigger = connect_client(service, lab)
    client.load(compile_random_shot(lab)[1])
    trigger()
    service.models[0]._executed_group_count -= 1
    with pytest.raises(ControllerFault, match=r"executed \d+ command groups, but the last program has"):
        client.load(compile_random_shot(lab)[1])


@pytest.mark.parametrize(
    ("backend", "changes", "message"),
    [
        (DDS, {FULL_SCALE: 200}, "full_scale_mv = 200, but .* 480"),
        (DDS, {REFERENCE: 10}, "reference_clock_mhz = 10"),
        (DDS, make_tone_settings(4, 5), "rows' channel"),
        (SAMPLES, {SAMPLE_RATE: 500}, "sample_rate_mhz = 500"),
    ],
)
def test_mismatched_card_settings_are_rejected(awg, backend, changes, message):
    with pytest.raises(ControllerFault, match=message):
        connect_client(awg(make_spectrum_lab(backend)), make_spectrum_lab(backend | changes))


@pytest.mark.parametrize(
    ("changes", "common_clock_changes"),
    [
        (make_tone_settings(20, 20, cards=2), {REFERENCE: 10}),
        (DDS | {"aod.count": 2}, {REFERENCE: 10}),
        (SAMPLES | {"aod.count": 2}, {"rf.spectrum_samples.outputs": 4}),
    ],
    ids=str,
)
def test_long_round_on_several_cards_requires_common_clock(changes, common_clock_changes):
    lab = make_spectrum_lab(changes | {"timing.t1_us": 8000, "timing.t2_us": 8000})
    with pytest.raises(InputError, match=r"synchronised for only 0\.2 s.*reference_clock_mhz"):
        compile_random_shot(lab)
    assert compile_random_shot(lab.replace(common_clock_changes))[1].played_us > 2e5
