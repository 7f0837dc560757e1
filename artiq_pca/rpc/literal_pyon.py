"""Parse PYON v1, sipyco's older wire format, without evaluating it.

sipyco 1.8 passes each message to ``eval``, and so does a newer sipyco if its peer uses PYON v1.
The peer could then run code in this process.
"""

import ast
import base64
import importlib
import importlib.util
import math
from collections import OrderedDict
from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np

LITERAL_NAMES = {"null": None, "true": True, "false": False, "inf": math.inf, "nan": math.nan}


def decode_pyon(text: str) -> Any:
    """Return the value that `text` encodes. Any expression that PYON does not write raises ValueError."""
    return _decode_node(ast.parse(text, mode="eval").body)


def supports_v2() -> bool:
    """Return whether the installed sipyco has PYON v2, which is JSON."""
    return importlib.util.find_spec("sipyco.pyon_v1") is not None


def import_v1_module() -> ModuleType:
    """Return the module of the installed sipyco that implements PYON v1."""
    return importlib.import_module("sipyco.pyon_v1" if supports_v2() else "sipyco.pyon")


def install_decoder() -> None:
    """Make sipyco use `decode_pyon` for PYON v1 throughout this process."""
    vars(import_v1_module())["decode"] = decode_pyon


def _decode_node(node: ast.expr | None) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name) if name in LITERAL_NAMES:
            return LITERAL_NAMES[name]
        case ast.UnaryOp(ast.USub(), operand):
            return -_decode_node(operand)
        case ast.BinOp(real, ast.Add(), ast.Constant(complex() as imaginary)):
            return _decode_node(real) + imaginary
        case ast.BinOp(real, ast.Sub(), ast.Constant(complex() as imaginary)):
            return _decode_node(real) - imaginary
        case ast.Set(items):
            return set(map(_decode_node, items))
        case ast.Tuple(items):
            return tuple(map(_decode_node, items))
        case ast.List(items):
            return list(map(_decode_node, items))
        case ast.Dict(keys, values):
            return dict(zip(map(_decode_node, keys), map(_decode_node, values), strict=True))
        case ast.Call(ast.Name("slice"), [start, stop, step], []):
            return slice(_decode_node(start), _decode_node(stop), _decode_node(step))
        case ast.Call(ast.Name("Fraction"), [numerator, denominator], []):
            return Fraction(_decode_node(numerator), _decode_node(denominator))
        case ast.Call(ast.Name("OrderedDict"), [pairs], []):
            return OrderedDict(_decode_node(pairs))
        case ast.Call(ast.Name("nparray"), [shape, dtype, data], []):
            return _decode_flat_array(dtype, data).reshape(_decode_node(shape))
        case ast.Call(ast.Name("npscalar"), [dtype, data], []):
            return _decode_flat_array(dtype, data)[0]
    raise ValueError(f"a message may hold only plain values, but this one has a {type(node).__name__}")


def _decode_flat_array(dtype: ast.expr, data: ast.expr) -> Any:
    return np.frombuffer(base64.b64decode(_decode_node(data)), _decode_node(dtype)).copy()
