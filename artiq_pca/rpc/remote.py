"""Call a device of device_db.py, local or a controller, with a timeout on every call.

sipyco's own client is not used. It passes PYON v1 replies to ``eval``, and in every version it calls the
builtin that an error reply names, with the reply's message as the argument.

ARTIQ's device manager also creates that client with no timeout, and caches it after its connection is lost.
So this module reads only the controller's entry, and opens its own connection.
"""

import contextlib
import os
import socket
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from artiq_pca.rpc import literal_pyon

# A client for sipyco's RPC protocol that never executes any part of a reply.

PROTOCOL_HEADER = "ARTIQ pc_rpc"
# Sufficient for the largest frame, as base64.
MAX_REPLY_BYTES = 2**30


class RemoteError(Exception):
    """The called method raised an exception in the server. The connection remains usable."""


class RpcClient:
    """A connection to one target of the server at `host` and `port`.

    With no `target_name`, the server must have exactly one target. `ssl_config` is a sipyco
    ``SimpleSSLConfig``. `timeout_s` applies to each socket operation of the handshake.
    """

    def __init__(
        self, host: str, port: int, target_name: str | None, timeout_s: float, ssl_config: Any = None
    ) -> None:
        self._encode: Callable[[Any], str] = literal_pyon.import_v1_module().encode
        self._decode: Callable[[str], Any] = literal_pyon.decode_pyon
        self._socket = socket.create_connection((host, port), timeout_s)
        try:
            if ssl_config is not None:
                self._socket = ssl_config.create_client_context().wrap_socket(self._socket)
        except BaseException:
            self._socket.close()
            raise
        self._reader = self._socket.makefile("rb")
        try:
            self.method_names = self._select_target(target_name)
        except BaseException:
            self.close()
            raise

    def call(self, method: str, *arguments: Any, timeout_s: float) -> Any:
        """Return the result of `method`, or raise `RemoteError` if it raised an exception.

        After any other exception the connection is in an unknown state and must be closed.
        """
        self._socket.settimeout(timeout_s)
        request = {"action": "call", "name": method, "args": arguments, "kwargs": {}}
        match reply := self._send_request(self._encode(request)):
            case {"status": "ok", "ret": result}:
                return result
            case {"status": "failed", "exception": {"class": str(class_name), "message": str(message)}}:
                raise RemoteError(message or class_name)
        raise ValueError(f"the reply has neither a result nor an exception: {reply!r:.120}")

    def close(self) -> None:
        """Close the connection."""
        self._reader.close()
        self._socket.close()

    def _select_target(self, target_name: str | None) -> frozenset[str]:
        """Perform the handshake, and return the names of the target's methods."""
        from sipyco import pyon

        # The identification is JSON, so it is valid in both PYON versions.
        identification = self._send_request(PROTOCOL_HEADER)
        if not isinstance(identification, dict) or not isinstance(identification.get("targets"), list):
            raise ValueError(f"the server's identification lists no targets: {identification!r:.120}")
        targets = identification["targets"]
        if target_name is None and len(targets) == 1:
            target_name = targets[0]
        if target_name not in targets:
            raise ValueError(f"target_name = {target_name!r} in device_db.py must be one of {targets}")
        selection = str(target_name)
        if "pyon_v2" in identification.get("features", ()) and literal_pyon.supports_v2():
            selection += " pyon_v2"
            self._encode = pyon.encode
            self._decode = pyon.decode  # a JSON parser
        return frozenset(self._send_request(selection))

    def _send_request(self, line: str) -> Any:
        """Send `line`, and return the decoded reply."""
        self._socket.sendall(f"{line}\n".encode())
        reply = self._reader.readline(MAX_REPLY_BYTES)
        if reply.endswith(b"\n"):
            return self._decode(reply.decode())
        if len(reply) == MAX_REPLY_BYTES:
            raise ValueError(f"the reply exceeds {MAX_REPLY_BYTES} bytes")
        raise EOFError("the connection closed before the end of the reply")


# sipyco's server accepts lines of at most 4 MiB, and arrays are encoded as base64.
CHUNK_BYTES = 2**21
CONNECT_TIMEOUT_S = 5.0
FEED_TIMEOUT_S = 15.0
RETRY_S = 0.2
MAX_MESSAGE_LENGTH = 500


class ControllerFault(RuntimeError):
    """A device timed out, disconnected, rejected a call or sent an invalid reply."""

    def __init__(self, message: object = "") -> None:
        # ARTIQ treats the message of an error that passes through a kernel as a format string.
        super().__init__(str(message).replace("{", "(").replace("}", ")"))


class ControllerUnreachable(ControllerFault):
    """The connection could not be opened, or was lost."""


class Remote:
    """A device, by its name in device_db.py. It connects on the first call, and reconnects after an error."""

    def __init__(self, dmgr: Any, name: str) -> None:
        self._dmgr = dmgr
        try:
            self._entry = dmgr.get_desc(name)
        except Exception as error:  # the master sends a missing key back as one of its own errors
            raise ControllerFault(f"device_db.py has no device {name!r}. Add its entry.") from error
        self.name = name
        self._is_controller = self._entry["type"] == "controller"
        self._client: RpcClient | None = None
        self._unreachable_since: float | None = None
        self.title = f"the device {name!r}"
        if self._is_controller:
            self.title = f"the controller {name!r} ({self._entry['host']}, port {self._entry['port']})"

    @classmethod
    def from_object(cls, device: object, name: str) -> "Remote":
        """Wrap an in-process `device` that device_db.py does not list. Error messages call it `name`."""
        return cls(SimpleNamespace(get_desc=lambda _: {"type": "local"}, get=lambda _: device), name)

    def call(self, method: str, *arguments: Any, timeout_s: float) -> Any:
        """Return the unvalidated result of `method`. Raise `ControllerFault` on error or after `timeout_s`.

        The first argument may be a large array.
        """
        if not self.has_method(method, timeout_s):
            raise ControllerFault(f"{self.title} has no method {method!r}. Is it the right kind of device?")
        try:
            if self._is_controller:
                result = _call_in_parts(self._connect(timeout_s), method, arguments, timeout_s)
            else:
                result = getattr(self._dmgr.get(self.name), method)(*arguments)
        except Exception as error:
            raise self._translate_error(error, method, timeout_s) from error
        self._unreachable_since = None
        return result

    def has_method(self, method: str, timeout_s: float) -> bool:
        """Return whether the device has `method`. Raise `ControllerUnreachable` after `timeout_s`."""
        if self._is_controller:
            return method in self._connect(timeout_s).method_names
        return hasattr(self._dmgr.get(self.name), method)

    def call_simulated(self, method: str, *arguments: Any) -> Any:
        """Call `method` of a simulated device. Return None if the device lacks it or is unreachable."""
        for _attempt in range(2):  # the first connection is stale if the controller has restarted
            with contextlib.suppress(ControllerUnreachable):
                if self.has_method(method, FEED_TIMEOUT_S):
                    return self.call(method, *arguments, timeout_s=FEED_TIMEOUT_S)
                return None
        return None

    def wait_until_reachable(self, patience_s: float) -> None:
        """Ping until the controller replies, for at most `patience_s` from the first failed ping."""
        while self._is_controller:
            try:
                self.call("ping", timeout_s=CONNECT_TIMEOUT_S)
            except ControllerUnreachable:
                if self._unreachable_since is None:
                    self._unreachable_since = time.monotonic()
                if time.monotonic() - self._unreachable_since >= patience_s:
                    raise
                time.sleep(RETRY_S)
            else:
                return

    def create_reply_error(self, method: str, answer: Any) -> ControllerFault:
        """Close the connection, and return the error for a malformed reply to `method`."""
        self.close()
        return ControllerFault(
            f"{self.title} answered {method} with nonsense: {answer!r:.120}. "
            "Does it run the same version of artiq-pca?"
        )

    def close(self) -> None:
        """Close the connection. The next call opens a new one."""
        if self._client is not None:
            self._client.close()
        self._client = None

    def _connect(self, timeout_s: float) -> RpcClient:
        """Return the open connection to the controller, or else a new one."""
        if self._client is None:
            entry = self._entry
            target_name = entry.get("target_name") or None
            try:
                ssl_config = _create_ssl_config(entry)
                self._client = RpcClient(entry["host"], entry["port"], target_name, timeout_s, ssl_config)
            except Exception as error:
                if isinstance(error, TimeoutError):
                    cause = f"no answer in {timeout_s:g} s"
                else:
                    cause = _format_error(error)
                raise ControllerUnreachable(
                    f"cannot reach {self.title}: {cause}. Is it running? artiq_ctlmgr starts it."
                ) from error
        return self._client

    def _translate_error(self, error: Exception, method: str, timeout_s: float) -> ControllerFault:
        if isinstance(error, RemoteError) or not self._is_controller:
            return ControllerFault(f"{self.title} refused {method}: {_format_error(error)}")
        # A late reply would be mistaken for that of the next call.
        self.close()
        if isinstance(error, TimeoutError):
            return ControllerUnreachable(f"{self.title} hangs: no answer to {method} in {timeout_s:g} s.")
        if isinstance(error, OSError | EOFError):
            return ControllerUnreachable(f"{self.title} died or restarted: the connection broke in {method}.")
        return self.create_reply_error(method, error)


def _call_in_parts(client: RpcClient, method: str, arguments: tuple[Any, ...], timeout_s: float) -> Any:
    """Call `method`. If its first argument is an array above `CHUNK_BYTES`, send that in several requests."""
    if arguments and isinstance(array := arguments[0], np.ndarray) and array.nbytes > CHUNK_BYTES:
        *parts, last_part = np.array_split(array, -(-array.nbytes // CHUNK_BYTES))
        for part in parts:
            client.call("add_part", part, timeout_s=timeout_s)
        arguments = (last_part, *arguments[1:])
    return client.call(method, *arguments, timeout_s=timeout_s)


def _create_ssl_config(entry: dict[str, Any]) -> Any:
    """Return the client's side of ARTIQ 9's ``simple_ssl_config``, or None if `entry` has none."""
    if not (files := entry.get("simple_ssl_config")):
        return None
    from sipyco.tools import SimpleSSLConfig

    ssl_directory = os.environ.get("ARTIQ_SSL_DIR", "{ARTIQ_SSL_DIR}")
    paths = (
        files[key].replace("{ARTIQ_SSL_DIR}", ssl_directory)
        for key in ("client_cert", "client_key", "server_cert")
    )
    return SimpleSSLConfig(*paths)


def _format_error(error: Exception) -> str:
    return (str(error) or type(error).__name__)[:MAX_MESSAGE_LENGTH]
