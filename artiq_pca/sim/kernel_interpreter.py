"""Run ARTIQ kernels as host Python, while distinguishing core-device code from RPCs.

Each kernel's source is recompiled with every call routed through `Interpreter.resolve_callee`. ARTIQ's
drivers therefore run unmodified, `with parallel` and `round` have kernel semantics, and a call to an
undecorated function is treated as an RPC.
"""

import ast
import inspect
import math
import operator
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, Protocol

import numpy as np

Function = Callable[..., Any]
# Built-ins that are available in every kernel, whatever its module imports.
UNROUTED = {"abs", "bool", "float", "int", "len", "list", "max", "min", "range"}
RESOLVE = "_resolve_call"
PARALLEL = "_parallel_block"
BITWISE = {
    ast.BitAnd: ("_bit_and", operator.and_),
    ast.BitOr: ("_bit_or", operator.or_),
    ast.BitXor: ("_bit_xor", operator.xor),
}


class Timeline(Protocol):
    """An object that holds the timeline cursor, in machine units."""

    now_mu: int


class _ParallelBlock:
    """A context manager that starts each statement of a parallel block at the block's start time."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._start = self._end = timeline.now_mu

    def __enter__(self) -> None:
        self._timeline.now_mu = self._start

    def __exit__(self, *error: object) -> None:
        self._timeline.now_mu = self._end = max(self._end, self._timeline.now_mu)


class _CallRouter(ast.NodeTransformer):
    def __init__(self, unrouted: set[str]) -> None:
        self._unrouted = unrouted

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not (isinstance(node.func, ast.Name) and node.func.id in self._unrouted):
            node.func = ast.copy_location(ast.Call(ast.Name(RESOLVE, ast.Load()), [node.func], []), node.func)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return self._build_bitwise_call(node, node.left, node.right) or node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        self.generic_visit(node)
        # Skip subscript targets, because their index must be evaluated only once.
        if isinstance(node.target, ast.Name | ast.Attribute):
            loaded = copy(node.target)
            loaded.ctx = ast.Load()
            if call := self._build_bitwise_call(node, loaded, node.value):
                return ast.copy_location(ast.Assign([node.target], call), node)
        return node

    @staticmethod
    def _build_bitwise_call(
        node: ast.BinOp | ast.AugAssign, left: ast.expr, right: ast.expr
    ) -> ast.expr | None:
        if type(node.op) not in BITWISE:
            return None
        return ast.copy_location(
            ast.Call(ast.Name(BITWISE[type(node.op)][0], ast.Load()), [left, right], []), node
        )

    def visit_With(self, node: ast.With) -> Any:
        self.generic_visit(node)
        context_name = ast.unparse(node.items[0].context_expr)
        if context_name == "sequential":
            return node.body
        if context_name not in ("parallel", "interleave"):
            return node
        block = f"{PARALLEL}_{node.lineno}"
        start = ast.Assign([ast.Name(block, ast.Store())], ast.Call(ast.Name(PARALLEL, ast.Load()), [], []))
        branches = [
            ast.With([ast.withitem(ast.Name(block, ast.Load()))], [statement]) for statement in node.body
        ]
        return [ast.copy_location(statement, node) for statement in (start, *branches)]

    def generic_visit(self, node: ast.AST) -> ast.AST:
        # A nested block must stay one statement, or an enclosing parallel block would split it.
        if isinstance(node, ast.With):
            node.body = [
                ast.copy_location(ast.If(ast.Constant(True), [statement], []), statement)
                if isinstance(statement, ast.With)
                else statement
                for statement in node.body
            ]
        return super().generic_visit(node)


def _round_half_away(value: float) -> int:
    return int(math.copysign(math.floor(abs(value) + 0.5), value))


def _wrap_to_int32(value: Any) -> np.int32:
    return np.int32((int(value) + 2**31) % 2**32 - 2**31)


def _add_overflow_wrapping(operation: Function) -> Function:
    """Make `operation` wrap as in a kernel: numpy rejects a mask such as ``0xFF << 24`` with an int32."""

    def apply_operation(left: Any, right: Any) -> Any:
        try:
            return operation(left, right)
        except OverflowError:
            kind = type(left if isinstance(left, np.integer) else right)
            return np.uint64(operation(int(left), int(right)) % 2**64).astype(kind)

    return apply_operation


def _parse_definition(source: str | FunctionType) -> ast.FunctionDef:
    if isinstance(source, str):
        lines = [source]
        first_line = 1
    else:
        lines, first_line = inspect.getsourcelines(source.__code__)
    indented = lines[0][0].isspace()
    prefix = "if True:\n" if indented else ""
    tree: Any = ast.parse(prefix + "".join(lines)).body[0]
    definition: ast.FunctionDef = tree.body[0] if indented else tree
    return ast.increment_lineno(definition, first_line - 1 - indented)


def _list_nested_code(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


class Interpreter:
    """Translate kernels to host functions.

    `syscalls` replace the firmware's syscalls by name, `natives` replace entire kernels, and `rpc` performs
    an RPC.
    """

    def __init__(
        self,
        timeline: Timeline,
        ref_period: float,
        syscalls: Mapping[str, Function],
        natives: Mapping[Function, Function],
        rpc: Function,
    ) -> None:
        def at_mu(time: int) -> None:
            timeline.now_mu = int(time)

        def delay_mu(duration: int) -> None:
            timeline.now_mu += int(duration)

        self._builtins: dict[str, Any] = {
            "now_mu": lambda: np.int64(timeline.now_mu),
            "at_mu": at_mu,
            "delay_mu": delay_mu,
            "delay": lambda seconds: delay_mu(_round_half_away(seconds / ref_period)),
            "round": _round_half_away,
            "core_log": print,
            "rtio_log": lambda *values: None,
            **{name: _add_overflow_wrapping(operation) for name, operation in BITWISE.values()},
            RESOLVE: self.resolve_callee,
            PARALLEL: partial(_ParallelBlock, timeline),
        }
        self._syscalls = syscalls
        self._rpc = rpc
        self._core_functions: dict[Any, Function] = {np.int32: _wrap_to_int32, np.int64: np.int64, **natives}
        self._nested_code: set[CodeType] = set()

    def resolve_callee(self, callee: Any) -> Function:
        """Return the function to execute when a kernel calls `callee`."""
        bound = type(callee) is MethodType
        function = callee.__func__ if bound else callee
        try:
            core_function = self._core_functions[function]
        except (KeyError, TypeError):
            resolved = self._find_core_function(function)
            if resolved is None:
                return partial(self._rpc, callee)
            core_function = resolved
        if bound:
            return MethodType(core_function, callee.__self__)
        return core_function

    def _find_core_function(self, function: Any) -> Function | None:
        if isinstance(function, type | np.ufunc) or getattr(function, "__module__", None) == "numpy":
            return function
        if getattr(function, "__code__", None) in self._nested_code:
            return function
        embedded = getattr(function, "artiq_embedded", None)
        if embedded is None:
            return None
        if embedded.forbidden:
            raise TypeError(f"{function.__qualname__} is @host_only, so a kernel cannot call it.")
        if embedded.syscall is not None:
            self._core_functions[function] = self._syscalls.get(embedded.syscall, function)
        elif embedded.core_name is not None or embedded.portable:
            self._core_functions[function] = self._translate_kernel(function, embedded.function)
        return self._core_functions.get(function)

    def _translate_kernel(self, function: Any, source: str | FunctionType) -> Function:
        if isinstance(source, str):
            unwrapped = inspect.unwrap(function)
        else:
            unwrapped = source
        cells = {name: CellType(value) for name, value in self._builtins.items()}
        cells.update(zip(unwrapped.__code__.co_freevars, unwrapped.__closure__ or (), strict=True))
        definition = _parse_definition(source)
        # Rename the function, so that a recursive call resolves through its module or closure.
        definition.name = "_kernel"
        definition.decorator_list = []
        definition.body = [
            _CallRouter(UNROUTED | set(self._builtins)).visit(ast.If(ast.Constant(True), definition.body, []))
        ]
        # Nest the definition in a function, so that its free names become cells that can be set explicitly.
        module: Any = ast.parse(f"def enclosing({', '.join(cells)}): pass")
        module.body[0].body = [definition]
        compiled = compile(ast.fix_missing_locations(module), unwrapped.__code__.co_filename, "exec")
        code = next(
            code for code in _list_nested_code(_list_nested_code(compiled)[0]) if code.co_name == "_kernel"
        )
        unvisited = _list_nested_code(code)
        while unvisited:
            self._nested_code.add(unvisited[-1])
            unvisited += _list_nested_code(unvisited.pop())
        code = code.replace(co_name=unwrapped.__name__, co_qualname=unwrapped.__qualname__)
        closure = tuple(cells[name] for name in code.co_freevars)
        return FunctionType(code, unwrapped.__globals__, unwrapped.__name__, unwrapped.__defaults__, closure)
