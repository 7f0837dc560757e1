"""Type aliases for the arrays in the package's interfaces."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Frame = NDArray[Any]
Shape = tuple[int, int]
