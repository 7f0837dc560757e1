"""A run adopts the camera's reported status, and never mistakes a user frame for an array image."""

import pytest

from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.rpc.remote import ControllerFault

pytestmark = pytest.mark.artiq

REARRANGE = "pca_rearrange.py"
CALIBRATE = "pca_calibrate_imaging.py"
ROLLING_SHUTTER = {"lead_s": 0.01, "readout_s": 0.03}


def describe_camera(**arguments):
    entry = {"type": "local", "module": "tests.experiments.slow_camera", "class": "SlowCamera"}
    return {"pca_camera": entry | {"arguments": arguments}}


def prepare_dark_frames(desk):
    from tests.experiments.slow_camera import DarkFrames

    experiment = desk.build(DarkFrames)
    experiment.prepare()
    return experiment


@pytest.mark.parametrize(("latency_ms", "pulse_ms"), [(30, 6), (150, 6), (0, 0.01), (30, 0.01)])
def test_late_user_frame_is_not_read_as_array_image(make_desk, latency_ms, pulse_ms):
    desk = make_desk({"sequence.exposure_ms": 20}, devices=describe_camera(latency_ms=latency_ms))
    experiment = prepare_dark_frames(desk)
    experiment.pulse_ms = pulse_ms
    experiment.run()
    experiment.array.close()
    assert experiment.results == [1, 16, 1, 16]


@pytest.mark.parametrize("has_trigger", [False, True])
def test_images_wait_for_user_frames_only_if_the_trigger_was_requested(make_desk, has_trigger):
    from tests.experiments.slow_camera import RepeatedImages

    desk = make_desk({"sequence.exposure_ms": 1000, "camera.timeout_ms": 5000})
    experiment = desk.build(RepeatedImages)
    experiment.prepare()
    if has_trigger:
        experiment.get_device("pca_camera_trigger")
    experiment.run()
    experiment.array.close()
    durations_s = [duration_mu // 10**9 for duration_mu in experiment.durations_mu]
    assert durations_s == ([7, 2] if has_trigger else [1, 1])


def test_latency_increase_yields_bad_image(make_desk):
    desk = make_desk(devices=describe_camera())
    experiment = prepare_dark_frames(desk)

    def store_result(value):
        experiment.results.append(int(value))
        desk.devices.get("pca_camera").latency_ms = 100

    experiment.store_result = store_result
    experiment.run()
    experiment.array.close()
    assert experiment.results[:2] == [1, -1]


def test_reported_times_are_played_and_logged(make_desk):
    desk = make_desk(devices=describe_camera(status=ROLLING_SHUTTER))
    experiment = desk.prepare(REARRANGE, cycles=1, ideal=True)
    edges_mu = {"pca_camera_trigger": [], "pca_image": []}
    for name, times_mu in edges_mu.items():
        listeners = desk.core._crate.get_ttl(name).listeners
        listeners.append(lambda time_mu, level, times_mu=times_mu: level and times_mu.append(time_mu))
    experiment.run()
    triggers_mu, lights_mu = edges_mu.values()
    assert lights_mu[0] - triggers_mu[0] == 10_000_000
    assert triggers_mu[1] - triggers_mu[0] > 45_000_000
    assert desk.results["pca.summary.defect_free"] == 1
    with desk.log() as log:
        assert (log.lab.sequence.camera_lead_ms, log.lab.sequence.readout_ms) == (10, 30)


def test_kernel_with_outdated_timing_is_rejected(make_desk):
    desk = make_desk(devices=describe_camera(status=ROLLING_SHUTTER))
    array = prepare_dark_frames(desk).array
    with pytest.raises(InputError, match="compiled before the camera reported"), array:
        array.loop.timing_revision = 0  # as in a kernel that prepare() compiled
        array.assemble()
    array.close()


def test_calibration_waits_for_stable_temperature(make_desk):
    desk = make_desk(devices=describe_camera(settling_count=2))
    desk.run(CALIBRATE, frames=20)
    assert desk.devices.get("pca_camera").frames_while_settling == 0
    assert desk.results["pca.summary.sites"] == 64


def test_calibration_fails_on_cooling_timeout(make_desk):
    desk = make_desk({"camera.cooling_timeout_s": 0}, devices=describe_camera(settling_count=10**6))
    with pytest.raises(InputError, match="not stable"):
        desk.run(CALIBRATE, frames=20)
    assert "pca.summary.sites" not in desk.results


def test_calibration_for_other_gain_is_rejected(make_desk):
    desk = make_desk(devices=describe_camera(status={"settings": {"em_gain": 200, "temperature_c": -70.0}}))
    desk.run(CALIBRATE, frames=20)
    assert Calibration.load(desk.results["pca.calibration_file"]).conditions.camera == {"em_gain": 200}
    desk.devices.get("pca_camera").reported = {"settings": {"em_gain": 100}}
    with pytest.raises(ControllerFault, match="em_gain was 200"):
        desk.run(REARRANGE, cycles=1)
