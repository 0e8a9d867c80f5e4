"""Keeping batched linear algebra from deadlocking on a CPU.

jaxlib hands a batch of over 200,000 operations to XLA's thread pool, and blocks one of that pool's
threads until it is done. As many such calls at once as there are cores wait for each other for
ever. So our batches stay too small to be handed over, and our own threads fill the cores.
"""

import math
from typing import Any

_SAFE_OPERATIONS = 100_000
_DIRECT = ("cholesky", "triangular_solve", "lu", "tridiagonal_solve")
_ITERATIVE = ("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal")
_ORTHOGONAL = ("qr", "geqrf", "geqp3", "householder_product", "ormqr")
# Generous bounds on the operations for each n³.
_FACTORS = dict.fromkeys(_DIRECT, 1) | dict.fromkeys(_ITERATIVE, 30) | dict.fromkeys(_ORTHOGONAL, 4)


def safe_width(equation: Any, matrix_varies: bool) -> int | None:
    """The most points that may share this equation's call. None if there is no limit.

    It is 0 if one point's own batch is handed over, so that only one call may run at a time.
    """
    factor = _FACTORS.get(equation.primitive.name)
    if factor is None:
        return None
    shapes = [var.aval.shape for var in equation.invars]
    matrices = math.prod(shapes[0][:-2])
    if matrices == 1 and not matrix_varies:  # `vmap` only adds columns to the right-hand side
        return None
    operations = factor * max(map(math.prod, shapes)) * max(shapes[0][-2:])
    return max(_SAFE_OPERATIONS // max(operations, 1), int(matrices == 1))
