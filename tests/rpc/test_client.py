"""No reply of a controller is executed. The mock controller listens on loopback."""

import json
import socket
import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from artiq_pca.rpc.remote import ControllerFault, Remote

pytestmark = pytest.mark.artiq

HOST = "127.0.0.1"
IDENTIFICATION = '{"targets": ["camera"], "description": null}'
V2_IDENTIFICATION = '{"targets": ["camera"], "description": null, "features": ["pyon_v2"]}'
METHOD_NAMES = '["ping"]'
RESULT = '{"status": "ok", "ret": 7}'


@contextmanager
def connect_to_mock(*replies, **entry):
    """Yield a `Remote` whose controller sends one of `replies` for each line that it receives."""

    def send_replies():
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as requests:
            for reply in replies:
                if requests.readline():
                    connection.sendall(f"{reply}\n".encode())

    with socket.create_server((HOST, 0)) as listener:
        threading.Thread(target=send_replies, daemon=True).start()
        entry |= {"type": "controller", "host": HOST, "port": listener.getsockname()[1]}
        with closing(Remote(SimpleNamespace(get_desc=lambda _: entry), "camera")) as remote:
            yield remote


@pytest.mark.parametrize("identification", [IDENTIFICATION, V2_IDENTIFICATION])
@pytest.mark.parametrize("reply_index", range(3))
def test_expression_in_any_reply_is_rejected(identification, reply_index):
    replies = [identification, METHOD_NAMES, RESULT]
    with connect_to_mock(*replies) as remote:
        assert remote.call("ping", timeout_s=30) == 7
    replies[reply_index] = f"[{replies[reply_index]}][0]"  # the same value, if it is evaluated
    with connect_to_mock(*replies) as remote, pytest.raises(ControllerFault):
        remote.call("ping", timeout_s=30)


@pytest.mark.parametrize("identification", [IDENTIFICATION, V2_IDENTIFICATION])
@pytest.mark.parametrize("class_name", ["exec", "print", "SystemExit", "ValueError"])
def test_builtin_named_in_error_reply_is_not_called(identification, class_name, capsys):
    exception = {"class": class_name, "message": "print(7)", "traceback": []}
    error_reply = json.dumps({"status": "failed", "exception": exception})
    with connect_to_mock(identification, METHOD_NAMES, error_reply, RESULT) as remote:
        with pytest.raises(ControllerFault, match=r"refused ping: print\(7\)"):
            remote.call("ping", timeout_s=30)
        assert remote.call("ping", timeout_s=30) == 7
    assert not capsys.readouterr().out


def test_server_with_several_targets_requires_target_name():
    replies = ('{"targets": ["a", "b"]}', METHOD_NAMES, RESULT)
    with connect_to_mock(*replies, target_name="b") as remote:
        assert remote.call("ping", timeout_s=30) == 7
    with connect_to_mock(*replies) as remote, pytest.raises(ControllerFault, match=r"target_name.*'a', 'b'"):
        remote.call("ping", timeout_s=30)
