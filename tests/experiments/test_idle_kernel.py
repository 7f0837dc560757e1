"""ARTIQ's management client, against a loopback server that replies as the firmware does."""

import socket
import struct
import threading
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from artiq_pca import load_lab
from artiq_pca.errors import InputError
from tests.cycle.labs import CHAIN

pytestmark = pytest.mark.artiq


def serve_reply(server, reply):
    with server.accept()[0] as client, client.makefile("rb") as requests:
        assert requests.readline() == b"ARTIQ management\n"
        client.sendall(b"e")
        received = b""
        while not received.endswith(b"idle_kernel"):
            received += requests.read(1)
        client.sendall(reply)
        requests.read()


@pytest.mark.parametrize(
    ("stored", "error"),
    [
        ("kernel", None),
        ("missing", "has no idle kernel.*config write.*own_protection"),
        ("empty", "has no idle kernel"),
        ("no reply", "did not report.*no reply within 0.2 s"),
        ("wrong reply", "did not report.*Incorrect reply"),
    ],
)
def test_idle_kernel_check_requires_stored_kernel(monkeypatch, stored, error):
    from artiq.coredevice.comm_mgmt import Reply

    from artiq_pca.experiments import idle_kernel

    elf = b"\x7fELF\xff\xfe"
    replies = {
        "kernel": struct.pack("<Bl", Reply.ConfigData.value, len(elf)) + elf,
        "missing": bytes([Reply.Error.value]),
        "empty": struct.pack("<Bl", Reply.ConfigData.value, 0),
        "no reply": b"",
        "wrong reply": bytes([Reply.Success.value]),
    }
    monkeypatch.setattr(idle_kernel, "QUERY_TIMEOUT_S", 0.2 if stored == "no reply" else 60)
    core = SimpleNamespace(comm=SimpleNamespace(host="127.0.0.1"))
    lab = load_lab(changes={"rf.backend": "urukul"})
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve_reply, args=(server, replies[stored]), daemon=True).start()
        with pytest.raises(InputError, match=error) if error else nullcontext():
            idle_kernel.require_idle_kernel(core, lab, server.getsockname()[1])


def test_idle_kernel_build_is_rejected_for_chain(make_desk):
    desk = make_desk(CHAIN | {"traps.columns": 8, "rf.backend": "urukul"}, compile_only=True)
    desk.devices.virtual_devices = {}  # as in artiq_compile
    with pytest.raises(InputError, match="would switch the comb off"):
        desk.build("pca_park.py")


@pytest.fixture
def core_without_idle_kernel(monkeypatch):
    """Give the simulated core a host, whose mock configuration is empty and read-only."""
    mock_client = SimpleNamespace(config_read=lambda key: b"", close=lambda: None)
    monkeypatch.setattr("artiq_pca.experiments.idle_kernel.CommMgmt", lambda host, port: mock_client)
    monkeypatch.setattr("artiq_pca.sim.core._NoConnection.host", "127.0.0.1", raising=False)


@pytest.mark.usefixtures("core_without_idle_kernel")
@pytest.mark.parametrize("file", ["pca_rearrange.py", "pca_scope_pattern.py", "pca_event_rate.py"])
def test_missing_idle_kernel_prevents_all_events(make_desk, file):
    desk = make_desk({"rf.backend": "urukul"})
    events = desk.core.record().events
    with pytest.raises(InputError, match="no idle kernel"):
        desk.run(file)
    assert not events


@pytest.mark.usefixtures("core_without_idle_kernel")
@pytest.mark.parametrize("changes", [{"rf.core.own_protection": True}, CHAIN | {"traps.columns": 8}])
def test_idle_kernel_check_is_skipped_for_own_protection_and_chains(make_desk, changes):
    desk = make_desk(changes | {"rf.backend": "urukul"})
    desk.run("pca_scope_pattern.py", repeats=1)
    assert desk.results["pca.bringup.played_us"] > 0
