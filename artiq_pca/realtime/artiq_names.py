"""Names that kernel code needs: imported from ARTIQ 8 or 9 if it is installed, and stubs otherwise.

With the stubs only `portable` code can run, which is sufficient for the embedded player.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, overload

from artiq_pca.toolchain import has_supported_artiq

__all__ = [
    "INLINE",
    "Int32",
    "Int32List",
    "Int64",
    "Int64List",
    "Words",
    "at_mu",
    "delay_mu",
    "kernel",
    "now_mu",
    "portable",
]

# Flags for the inner loop: ARTIQ's compiler optimises for size, and would keep the call.
INLINE = {"forceinline"}

if TYPE_CHECKING or not has_supported_artiq():
    Function = TypeVar("Function", bound=Callable[..., Any])
    Int32 = int
    Int64 = int
    Int32List = Any
    Int64List = Any
    Words = Any

    @overload
    def portable(function: Function) -> Function: ...
    @overload
    def portable(*, flags: set[str]) -> Callable[[Function], Function]: ...
    def portable(function: Any = None, *, flags: Any = None) -> Any:
        """Return `function` unchanged, with or without `flags`."""
        return function or portable

    kernel = portable

    def _raise_missing_core_error(*_: Any) -> Any:
        raise RuntimeError("Only a core device has a timeline. Install ARTIQ 8 or 9, or use EmbeddedRf.")

    now_mu = at_mu = delay_mu = _raise_missing_core_error
else:
    from artiq.language.core import at_mu, delay_mu, kernel, now_mu, portable
    from artiq.language.types import TArray, TList
    from artiq.language.types import TInt32 as Int32
    from artiq.language.types import TInt64 as Int64

    Words = TArray(Int32, 1)
    Int32List = TList(Int32)
    Int64List = TList(Int64)
