"""The mean and variance of a product of independent factors' entries, by linear operations.

With means a and variances v, the variance is Π (a² + v) − Π a², which cancels when the variances
are small. So it is added up from a term per uncertain mode: v there, times a² in the modes before
and a² + v in those after. Side by side, those terms and Π a² take one MTTKRP.
"""

from collections.abc import Callable, Sequence

from jaxmttkrp._util.arrays import Array


def squares_and_variances(
    product: Callable[[list[Array]], Array],
    squares: Sequence[Array],
    variances: Sequence[Array | None],
) -> tuple[Array, Array]:
    """A multilinear `product` of the squared means, and what the variances add to that."""
    xp, rank = squares[0].__array_namespace__(), squares[0].shape[1]
    uncertain = [mode for mode, variance in enumerate(variances) if variance is not None]

    def terms(mode: int) -> Array:
        square, variance = squares[mode], variances[mode]
        if variance is None:
            return xp.tile(square, (1, len(uncertain) + 1))
        parts = [
            square if mode < k else variance if mode == k else square + variance for k in uncertain
        ]
        return xp.concatenate([square, *parts], axis=1)

    both = product([terms(mode) for mode in range(len(squares))])
    first, *parts = (both[:, k : k + rank] for k in range(0, both.shape[1], rank))
    return first, sum(parts[1:], parts[0]) if parts else xp.zeros_like(first)
