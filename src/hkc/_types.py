"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.RandomState | None
#: A dense array or any SciPy sparse matrix or array; they share no base class.
Matrix: TypeAlias = Any
