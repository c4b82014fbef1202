"""Names for the array types that the runtime passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always double precision. numpy's own annotations often lose the width.
Floats = NDArray[np.floating[Any]]
Singles = NDArray[np.float32]
Complexes = NDArray[np.inexact[Any]]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
