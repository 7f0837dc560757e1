"""Require an idle kernel on a real core: only it can switch the tones off after a worker is killed."""

import threading
from concurrent.futures import Future
from contextlib import closing
from typing import TYPE_CHECKING, Any

from artiq.coredevice.comm_mgmt import CommMgmt

from artiq_pca.errors import InputError

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

MANAGEMENT_PORT = 1380
QUERY_TIMEOUT_S = 10.0
INSTALL_HINT = (
    "In the master's directory, run `artiq_compile repository/pca_park.py -o idle.elf`, and then "
    "`artiq_coremgmt config write -f idle_kernel idle.elf`."
)
OVERRIDE_HINT = "If the lab has its own protection, set rf.core.own_protection = true in lab.toml."


def require_idle_kernel(core: Any, lab: "Lab", port: int = MANAGEMENT_PORT) -> None:
    """Raise `InputError` if `lab` needs an idle kernel and `core` does not report one on `port`.

    The core's configuration is only read.
    """
    from artiq_pca.rf.devices import describe_device

    host = getattr(core.comm, "host", None)
    if host is None or lab.rf.core.own_protection:
        return
    # An AWG ends each round with its outputs off, whereas a card in the crate holds its last write.
    # A chain's tones must stay on between runs.
    if lab.setup.needs_rf or not describe_device(lab).driven_by_core:
        return
    reply: Future[bool] = Future()
    # CommMgmt has no timeout, and an executor's thread would block the worker's exit.
    threading.Thread(target=_query_core, args=(host, port, reply), daemon=True).start()
    try:
        has_idle_kernel = reply.result(QUERY_TIMEOUT_S)
    except Exception as error:
        cause = str(error) or f"no reply within {QUERY_TIMEOUT_S:g} s"
        raise InputError(
            f"The core at {host}, port {port}, did not report whether it has an idle kernel ({cause}). "
            f"Check that `artiq_coremgmt log` works from this computer. {OVERRIDE_HINT}"
        ) from None
    if not has_idle_kernel:
        raise InputError(
            f"The core has no idle kernel, so a killed worker would leave the tones of rf.backend = "
            f'"{lab.rf.backend}" on. {INSTALL_HINT} {OVERRIDE_HINT}'
        )


def _query_core(host: str, port: int, reply: Future[bool]) -> None:
    try:
        reply.set_result(_has_idle_kernel(host, port))
    except Exception as error:
        reply.set_exception(error)


def _has_idle_kernel(host: str, port: int) -> bool:
    with closing(CommMgmt(host, port)) as management:
        try:
            return bool(management.config_read("idle_kernel"))
        except UnicodeDecodeError:  # ARTIQ 8 decodes every value as UTF-8, which fails for a kernel
            return True
        except OSError as error:  # only the message distinguishes a missing key from a network error
            if "may not exist" in str(error):
                return False
            raise
