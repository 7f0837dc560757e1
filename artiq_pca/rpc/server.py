"""Serve a device over sipyco, exposing only its `rpc_methods`."""

import argparse
import asyncio
import functools
import inspect
import logging
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from artiq_pca.errors import InputError
from artiq_pca.rpc import literal_pyon

# Longer than any valid call: beyond it, the device's library has hung.
HANG_TIMEOUT_S = 150.0
MAX_ARRAY_BYTES = 2**28

logger = logging.getLogger(__name__)


class RpcService(Protocol):
    """A device. Its `rpc_methods` are called sequentially on one thread, and may block.

    It may have a method ``warm_up()``, for slow work that must precede the first of those calls.
    """

    rpc_methods: tuple[str, ...]

    def close(self) -> None:
        """Leave the device safe, and release it."""


def create_controller_parser(description: str, default_port: int) -> argparse.ArgumentParser:
    """Return a parser with sipyco's common arguments."""
    try:
        from sipyco import common_args
    except ImportError:
        print(
            "A controller needs sipyco, which comes with ARTIQ. Run it in ARTIQ's environment.",
            file=sys.stderr,
        )
        raise SystemExit(2) from None
    parser = argparse.ArgumentParser(description=description)
    supports_ssl = "ssl" in inspect.signature(common_args.simple_network_args).parameters
    common_args.simple_network_args(parser, default_port, **({"ssl": True} if supports_ssl else {}))
    common_args.verbosity_args(parser)
    return parser


def run_controller(
    parser: argparse.ArgumentParser,
    target_name: str,
    create_service: Callable[[argparse.Namespace], RpcService],
) -> None:
    """Parse the command line, and serve until terminated."""
    from sipyco import common_args, pc_rpc

    args = parser.parse_args()
    common_args.init_logger_from_args(args)
    literal_pyon.install_decoder()
    addresses = common_args.bind_address_from_args(args)
    if addresses == []:  # asyncio would fail later, or bind no address
        parser.error("--no-localhost-bind needs a --bind address.")
    worker = Worker()
    try:
        service = worker.pool.submit(create_service, args).result()
    except InputError as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    # Runs while the port is open: artiq_ctlmgr kills a controller that does not reply within 30 s.
    worker.pool.submit(_warm_up_service, service)
    try:
        pc_rpc.simple_server_loop(
            {target_name: _create_connection_class(service, worker)},
            addresses and list(dict.fromkeys(addresses)),
            args.port,
            description=parser.description,
            allow_parallel=True,
            **_build_ssl_arguments(args),
        )
    except OSError as error:
        parser.exit(
            2, f"{parser.prog}: cannot listen on port {args.port}: {error}. Choose another with -p.\n"
        )
    finally:
        worker.pool.submit(service.close).result()


class Worker:
    """The one thread that runs the device's methods, so that the event loop is free for `ping`."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(1)
        self._busy_since: float | None = None

    @property
    def is_hung(self) -> bool:
        """Whether one call has run for longer than `HANG_TIMEOUT_S`."""
        since = self._busy_since
        return since is not None and time.monotonic() - since > HANG_TIMEOUT_S

    async def run(self, call: Callable[[], Any]) -> Any:
        """Run `call` on the worker thread after all earlier calls, and return its result."""
        return await asyncio.get_running_loop().run_in_executor(self.pool, self._run_timed_call, call)

    def _run_timed_call(self, call: Callable[[], Any]) -> Any:
        self._busy_since = time.monotonic()
        try:
            return call()
        finally:
            self._busy_since = None


def _warm_up_service(service: RpcService) -> None:
    try:
        getattr(service, "warm_up", lambda: None)()
    except Exception:  # nobody waits for this job, so its error would be lost
        logger.exception("The controller could not warm up, so its first calls may be slow or fail")


def _create_connection_class(service: RpcService, worker: Worker) -> type:
    """Return a target class for `service`, which sipyco instantiates once for each connection."""

    def wrap_method(method: Callable[..., Any], parts: list[Any]) -> Callable[..., Any]:
        async def call(*arguments: Any, **keywords: Any) -> Any:
            if parts:
                previous_parts = parts[:]
                parts[:] = []
                arguments = (np.concatenate([*previous_parts, arguments[0]]), *arguments[1:])
            return await worker.run(functools.partial(method, *arguments, **keywords))

        # sipyco lists a method's annotations by their __name__, which `None` and unions lack.
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(method).parameters.values()]
        vars(call)["__signature__"] = inspect.Signature(parameters)
        call.__doc__ = method.__doc__
        return call

    class Connection:
        def __init__(self) -> None:
            parts: list[Any] = []

            def ping() -> bool:
                """Return True, unless the device's library has hung."""
                return not worker.is_hung

            def add_part(rows: np.ndarray) -> bool:
                """Prepend `rows` to the next call's first argument, an array too large for one request."""
                if sum(part.nbytes for part in parts) + rows.nbytes > MAX_ARRAY_BYTES or not rows.size:
                    parts.clear()
                    raise ValueError(f"an array sent in parts may have 1 to {MAX_ARRAY_BYTES} bytes.")
                parts.append(rows)
                return True

            methods = {name: wrap_method(getattr(service, name), parts) for name in service.rpc_methods}
            object.__setattr__(self, "methods", methods | {"ping": ping, "add_part": add_part})

        # sipyco calls any attribute that a client names, `__init__` and `__setattr__` included.
        def __getattribute__(self, name: str) -> Any:
            methods = object.__getattribute__(self, "methods")
            if name in methods:
                return methods[name]
            if name == "__doc__":
                return type(service).__doc__
            raise AttributeError(f"this controller has no method {name!r}; it has {', '.join(methods)}.")

        def __dir__(self) -> list[str]:
            return list(object.__getattribute__(self, "methods"))

    return Connection


def _build_ssl_arguments(args: argparse.Namespace) -> dict[str, Any]:
    if not getattr(args, "ssl", None):
        return {}
    from sipyco.tools import SimpleSSLConfig

    return {"ssl_config": SimpleSSLConfig(*args.ssl)}
