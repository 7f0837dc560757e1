"""The real aqctl_pca_camera process, reached through ARTIQ's device manager."""

import json
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from artiq_pca.cameras import client as link_module
from artiq_pca.cameras.client import CameraClient
from artiq_pca.cameras.simulated import FrameFeed
from artiq_pca.lab import Lab
from artiq_pca.rpc.remote import ControllerFault
from tests.controllers.harness import HOST, Controller, create_device_manager, find_free_port

pytestmark = pytest.mark.artiq
LAB = Lab().replace({"camera.timeout_ms": 200, "camera.reconnect_s": 60})
FRAME = np.arange(12, dtype=np.uint16).reshape(3, 4)


@pytest.fixture(scope="module")
def controller():
    with Controller("camera", "--simulation") as running:
        yield running


def connect_camera(entry, lab=LAB):
    dmgr = create_device_manager({"pca_camera": "andor", "andor": entry})
    camera_client = CameraClient(dmgr, lab, None)
    camera_client.open()
    return camera_client, FrameFeed(dmgr, "pca_camera")


def assert_cycle_succeeds(camera_client, feed, frame=FRAME):
    camera_client.flush()
    feed(frame)
    assert camera_client.read(0).fault == ""
    np.testing.assert_array_equal(camera_client.get_frames(), [frame])


def test_local_device_works_without_controller():
    entry = {"type": "local", "module": "artiq_pca.cameras.simulated", "class": "SimulatedCamera"}
    assert_cycle_succeeds(*connect_camera(entry))


def test_frame_above_sipyco_line_limit_is_transferred(controller):
    frame = np.random.default_rng(0).integers(0, 2**16, (1500, 1500), np.uint16)
    assert_cycle_succeeds(*connect_camera(controller.entry), frame)


def test_controller_exposes_only_documented_rpc_methods(controller):
    client = controller.create_client()
    methods = client.get_rpc_method_list()["methods"]
    assert set(methods) == {
        *("configure", "flush", "read", "frame", "drift", "feed_frame"),
        *("status", "set_aside", "own_frame"),
        *("add_part", "ping", "terminate"),
    }
    assert all(text for _, text in methods.values())
    client.close_rpc()
    for name in ("close", "_stop", "__init__", "__setattr__", "__getattribute__"):
        assert "has no method" in send_raw_request(controller, json.dumps(build_request(name)))


def test_request_is_not_evaluated(controller):
    valid_request = json.dumps(build_request("flush", "ARGUMENT"))
    assert "ok" in send_raw_request(controller, valid_request)
    assert send_raw_request(controller, valid_request.replace('"ARGUMENT"', '"a".upper()')) == ""
    assert "ok" in send_raw_request(controller, valid_request)


def build_request(name, *arguments):
    return {"action": "call", "name": name, "args": arguments, "kwargs": {}}


def send_raw_request(controller, line):
    """Send one PYON v1 request, bypassing the client's check of the method name, and return the reply."""
    with (
        socket.create_connection((HOST, controller.port), 30) as connection,
        connection.makefile("rw", newline="\n") as lines,
    ):
        for text in ("ARTIQ pc_rpc", "pca_camera", line):
            print(text, file=lines, flush=True)
            reply = lines.readline()
        return reply


def test_ping_replies_during_blocking_read(controller):
    camera_client, _ = connect_camera(controller.entry, LAB.replace({"camera.timeout_ms": 3000}))
    camera_client.flush()
    client = controller.create_client()
    with ThreadPoolExecutor() as pool:
        pending_read = pool.submit(camera_client.read, 0)
        time.sleep(0.3)
        assert client.ping() is True
        assert not pending_read.done()
        assert "no frame came" in pending_read.result().fault
    with pytest.raises(ValueError, match="timeout_s"):
        client.read(client.configure(None, 0.01)["session"], 0, 1e9)
    client.close_rpc()


def test_controller_crash_fails_one_cycle_and_client_reconnects():
    with Controller("camera", "--simulation") as controller:
        camera_client, feed = connect_camera(controller.entry)
        assert_cycle_succeeds(camera_client, feed)
        controller.kill()
        feed(FRAME)
        assert "'pca_camera'" in (fault := camera_client.read(1).fault) and "died or restarted" in fault
        assert camera_client.get_frames() == () and camera_client.measure_drift() is None
        controller.start(wait=False)
        assert_cycle_succeeds(camera_client, feed)

        controller.kill()
        controller.start()
        assert_cycle_succeeds(camera_client, feed)

        camera_client, _ = connect_camera(controller.entry, LAB.replace({"camera.reconnect_s": 0}))
        controller.create_client().terminate()
        assert controller.process.wait(30) == 0
        camera_client.flush()
        assert "cannot reach" in camera_client.read(0).fault


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot suspend a process by a signal")
def test_controller_timeout_is_error_and_late_reply_is_discarded(controller, monkeypatch):
    monkeypatch.setattr(link_module, "TIMEOUT_MARGIN_S", 1.0)
    camera_client, feed = connect_camera(controller.entry)
    assert_cycle_succeeds(camera_client, feed)
    feed(FRAME + 1)
    controller.process.send_signal(signal.SIGSTOP)
    try:
        assert "hangs" in camera_client.read(1).fault
    finally:
        controller.process.send_signal(signal.SIGCONT)
    assert_cycle_succeeds(camera_client, feed, FRAME + 2)


@pytest.mark.parametrize(
    "invalid_reply", [b"%% not PYON\n", b"\xff\xfe\n", b"[1, 2]\n", b'{"status": "ok", "ret": 7}\n']
)
def test_malformed_reply_raises_controller_fault(invalid_reply):
    def send_replies(listener):
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as lines:
            for reply in (b'{"targets": ["x"], "description": null}\n', b'["configure"]\n', invalid_reply):
                lines.readline()
                connection.sendall(reply)

    with socket.create_server((HOST, 0)) as listener:
        threading.Thread(target=send_replies, args=(listener,), daemon=True).start()
        with pytest.raises(ControllerFault, match="nonsense"):
            connect_camera({"type": "controller", "host": HOST, "port": listener.getsockname()[1]})


def test_unreachable_controller_is_reported_with_hint():
    with pytest.raises(ControllerFault, match=r"cannot reach the controller 'pca_camera'.*artiq_ctlmgr"):
        connect_camera({"type": "controller", "host": HOST, "port": find_free_port()})


def test_controller_binds_loopback_by_default():
    from sipyco.common_args import bind_address_from_args

    from artiq_pca.controllers.aqctl_pca_camera import get_argparser

    addresses = bind_address_from_args(get_argparser().parse_args(["--simulation"]))
    assert addresses in (["127.0.0.1", "::1"], ["localhost"])  # sipyco 1.8, and 1.10


def test_port_in_use_is_reported_without_traceback(controller):
    second = subprocess.run(controller.command, capture_output=True, text=True, timeout=120)
    assert second.returncode == 2
    assert "cannot listen on port" in second.stderr and "Traceback" not in second.stderr


def test_microscope_simulator_works_through_controller():
    pytest.importorskip("microscope")
    arguments = ("--camera", "microscope", "-d", "microscope.simulators:SimulatedCamera", "--soft-trigger")
    with Controller(
        "camera", *arguments, "--region", 0, 0, 40, 64, "--set", "image data type=1"
    ) as controller:
        camera_client, _ = connect_camera(controller.entry, LAB.replace({"camera.timeout_ms": 10_000}))
        camera_client.flush()
        assert [camera_client.read(trigger).fault for trigger in range(3)] == [""] * 3
        assert [(frame.shape, frame.dtype) for frame in camera_client.get_frames()] == [
            ((40, 64), np.uint16)
        ] * 3
        assert not hasattr(controller.create_client(), "feed_frame")


def test_ssl_config_is_used_and_client_without_certificate_is_rejected(tmp_path):
    pytest.importorskip("sipyco.tools", reason="sipyco 1.8 has no SSL")
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    for name in ("server", "client"):
        command = (
            f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
        )
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    server, server_key, client, client_key = (
        str(tmp_path / f"{name}.{suffix}") for name in ("server", "client") for suffix in ("pem", "key")
    )
    files = {"client_cert": client, "client_key": client_key, "server_cert": server}
    with Controller("camera", "--simulation", "--ssl", server, server_key, client) as controller:
        assert_cycle_succeeds(*connect_camera(controller.entry | {"simple_ssl_config": files}))
        with pytest.raises(ControllerFault, match="cannot reach"):
            connect_camera(controller.entry)
