"""Rotation criteria. Each is a plain function of the loadings, just as yours would be.

All are minimised, and scaled as in R's GPArotation. L has n rows (variables) and m columns
(factors), and s stands for its squared entries.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmajor._built_in_criteria import Matrix, PhiTarget, cell_count, criterion, number, positive

__all__ = [
    "bentler", "bifactor", "bigeomin", "binormamin", "biquartimin", "cf", "concave_loss",
    "covarimin", "cubimax", "entropy", "equamax", "extended_target", "factor_parsimony", "geomin",
    "infomax", "linear_loss", "lp", "mccammon", "oblimax", "oblimin", "orthomax", "parsimax",
    "prenet", "pst", "quartimax", "quartimin", "right_constant_loss", "simplimax", "tandem1",
    "tandem2", "target", "varimax", "varimin",
]  # fmt: skip


@criterion("orthogonal", instead="'quartimin'")
def quartimax(L: Array) -> Array:
    """-sum(s^2) / 4: each variable on few factors."""
    return -jnp.sum(L**4) / 4


@criterion("orthogonal", instead="'cf' with kappa = gamma / variables", gamma=number())
def orthomax(L: Array, gamma: float = 1.0) -> Array:
    """-(sum(s^2) - gamma / n sum_j (sum_i s_ij)^2) / 4: quartimax at 0, varimax at 1."""
    return quartimax(L) + gamma / len(L) * jnp.sum(jnp.sum(L**2, axis=0) ** 2) / 4


@criterion("orthogonal", instead="'cf' with kappa = 1 / variables")
def varimax(L: Array) -> Array:
    """Kaiser's criterion: -n / 4 times the sum of the variances of the columns of s."""
    return orthomax(L, 1.0)


@criterion("orthogonal")
def varimin(L: Array) -> Array:
    """The opposite of varimax: loadings as even as possible."""
    return -varimax(L)


@criterion("orthogonal")
def cubimax(L: Array) -> Array:
    """-sum(|L|^3) / 3: Jennrich's example of a new criterion."""
    return -jnp.sum(jnp.abs(L) ** 3) / 3


@criterion("oblique", instead="'quartimax'")
def quartimin(L: Array) -> Array:
    """A quarter of the sum of s_ij s_il over rows i and pairs j != l."""
    return _overlap(L**2, axis=1) / 4


@criterion("oblique", gamma=number())
def oblimin(L: Array, gamma: float = 0.0) -> Array:
    """Quartimin less gamma / 4n times the sum of c_j c_l over j != l, c the column sums of s."""
    return quartimin(L) - gamma / len(L) * _overlap(jnp.sum(L**2, axis=0), axis=0) / 4


@criterion("oblique")
def biquartimin(L: Array) -> Array:
    """Oblimin with gamma = 1/2. What lavaan and psych call by this name is `bifactor`."""
    return oblimin(L, 0.5)


@criterion("oblique")
def covarimin(L: Array) -> Array:
    """Oblimin with gamma = 1."""
    return oblimin(L, 1.0)


@criterion(kappa=number(0, 1))
def cf(L: Array, kappa: float = 0.0) -> Array:
    """Crawford-Ferguson: overlap within rows and within columns, weighted 1 - kappa to kappa."""
    return ((1 - kappa) * _overlap(L**2, axis=1) + kappa * _overlap(L**2, axis=0)) / 4


@criterion()
def equamax(L: Array) -> Array:
    """Crawford-Ferguson with kappa = m / 2n."""
    n, m = L.shape
    return cf(L, m / (2 * n))


@criterion()
def parsimax(L: Array) -> Array:
    """Crawford-Ferguson with kappa = (m - 1) / (n + m - 2)."""
    n, m = L.shape
    return cf(L, (m - 1) / max(1, n + m - 2))


@criterion()
def factor_parsimony(L: Array) -> Array:
    """Crawford-Ferguson with kappa = 1."""
    return cf(L, 1.0)


@criterion(kinked=lambda delta: delta < 1e-8, delta=number(0))
def geomin(L: Array, delta: float = 0.01) -> Array:
    """The sum over rows of the geometric mean of s + delta. Yates' own has delta = 0."""
    return jnp.sum(jnp.exp(jnp.mean(jnp.log(L**2 + delta), axis=1)))


@criterion()
def bentler(L: Array) -> Array:
    """Bentler's invariant simplicity: -(log det M - sum log diag M) / 4, with M = s's."""
    M = (L**2).T @ L**2
    return (jnp.sum(jnp.log(jnp.diagonal(M))) - jnp.linalg.slogdet(M)[1]) / 4


@criterion("orthogonal")
def entropy(L: Array) -> Array:
    """Jennrich's minimum entropy: -sum(s log s) / 2."""
    return _entropy(L**2) / 2


@criterion()
def infomax(L: Array) -> Array:
    """McKeon's: log m less the mutual information of rows and columns in the table s."""
    shares = L**2 / jnp.sum(L**2)
    margins = _entropy(jnp.sum(shares, axis=0)) + _entropy(jnp.sum(shares, axis=1))
    return jnp.log(L.shape[1]) + _entropy(shares) - margins


@criterion("orthogonal")
def mccammon(L: Array) -> Array:
    """The log of the ratio of the entropy within columns of s to that between them."""
    columns = jnp.sum(L**2, axis=0, keepdims=True)
    between = _entropy(columns / jnp.sum(columns)) if L.shape[1] > 1 else 1
    return jnp.log(_entropy(L**2 / columns) / between)


@criterion("orthogonal")
def tandem1(L: Array) -> Array:
    """Comrey's first: -sum (L L')_ih^2 s_ij s_hj, so correlated variables share factors."""
    # The same sum as that of ||L' diag(s_j) L||^2 over j, which needs no n by n matrix.
    return -jnp.sum(jnp.einsum("ij,ia,ib->jab", L**2, L, L) ** 2)


@criterion("orthogonal")
def tandem2(L: Array) -> Array:
    """Comrey's second: sum (1 - (L L')_ih^2) s_ij s_hj, so uncorrelated variables do not."""
    return jnp.sum(jnp.sum(L**2, axis=0) ** 2) + tandem1(L)


@criterion("oblique")
def oblimax(L: Array) -> Array:
    """2 log sum(s) - log sum(s^2). With three or more factors it tends to collapse."""
    return 2 * jnp.log(jnp.sum(L**2)) - jnp.log(jnp.sum(L**4))


@criterion("oblique")
def binormamin(L: Array) -> Array:
    """Kaiser and Dickman's: the overlap within rows, once the columns of s sum to one."""
    return _overlap(L**2 / jnp.sum(L**2, axis=0, keepdims=True), axis=1)


@criterion("oblique", k=cell_count)
def simplimax(L: Array, k: int | None = None) -> Array:
    """The sum of the k smallest s. The default is n (m - 1), all but one for each variable."""
    s = jnp.ravel(L**2)
    count = L.size - len(L) if k is None else k
    return jnp.sum(
        jnp.where(jnp.arange(L.size) < count, s[jnp.argsort(jax.lax.stop_gradient(s))], 0)
    )


@criterion(ordered=True, least_factors=3)
def bifactor(L: Array) -> Array:
    """Jennrich and Bentler's: the overlap within rows, leaving out the first, general factor."""
    return _overlap(L[:, 1:] ** 2, axis=1)


@criterion(ordered=True, least_factors=3, kinked=lambda delta: delta < 1e-8, delta=number(0))
def bigeomin(L: Array, delta: float = 0.01) -> Array:
    """Geomin, leaving out the first, general factor."""
    return geomin(L[:, 1:], delta)


@criterion(ordered=True, target=Matrix(free_cells=True))
def target(L: Array, target: ArrayLike) -> Array:
    """The squared distance to `target`, whose NaN cells are free."""
    return pst(L, target, 1.0)


@criterion(ordered=True, target=Matrix(free_cells=True), weights=Matrix())
def pst(L: Array, target: ArrayLike, weights: ArrayLike) -> Array:
    """Partially specified target: sum((weights (L - target))^2). NaN cells are free too."""
    free = jnp.isnan(target)
    return jnp.sum((jnp.where(free, 0, weights) * (L - jnp.where(free, 0, target))) ** 2)


@criterion(
    "oblique",
    instead="'target'",
    ordered=True,
    target=Matrix(free_cells=True),
    phi_target=PhiTarget(),
    weight=number(0),
)
def extended_target(
    L: Array, phi: Array, target: ArrayLike, phi_target: ArrayLike, weight: float = 1.0
) -> Array:
    """`target`, plus weight times the same for the correlations above the diagonal of phi.

    Zhang, Hattori, Trichtinger and Wang (2019), Psychological Methods 24, 390-402.
    """
    return pst(L, target, 1.0) + weight * pst(
        phi, phi_target, 1 - jnp.tri(len(phi), dtype=phi.dtype)
    )


@criterion(kinked=lambda p, epsilon: epsilon < 1e-8, p=positive(most=1), epsilon=number(0))
def lp(L: Array, p: float = 1.0, epsilon: float = 1e-5) -> Array:
    """sum((s + epsilon)^(p / 2)) / n, which with epsilon = 0 is exactly sum(|L|^p) / n.

    Liu, Wallin, Chen and Moustaki (2023), Psychometrika 88, 527-553.
    """
    return jnp.sum((L**2 + epsilon) ** (p / 2)) / len(L)


@criterion(kinked=True)
def linear_loss(L: Array) -> Array:
    """The linear component loss, sum(|L|).

    Jennrich (2004), Psychometrika 69, 257-273, and (2006), Psychometrika 71, 173-191.
    """
    return jnp.sum(jnp.abs(L))


@criterion(kinked=True, b=positive())
def concave_loss(L: Array, b: float = 1.0) -> Array:
    """The basic concave component loss, sum(1 - exp(-|L| / b)).

    Jennrich (2006), Psychometrika 71, 173-191.
    """
    return -jnp.sum(jnp.expm1(-jnp.abs(L) / b))


@criterion(kinked=True, b=positive(), power=positive())
def right_constant_loss(L: Array, b: float = 0.3, power: float = 1.0) -> Array:
    """sum(min(|L| / b, 1)^power): linear or quadratic up to b, and constant beyond.

    Jennrich (2004), Psychometrika 69, 257-273, and (2006), Psychometrika 71, 173-191.
    """
    return jnp.sum(jnp.minimum(jnp.abs(L) / b, 1) ** power)


@criterion(kinked=True, gamma=number(0, 1))
def prenet(L: Array, gamma: float = 0.5) -> Array:
    """The sum over rows and pairs j < l of gamma |L_ij L_il| + (1 - gamma) s_ij s_il / 2.

    Hirose and Terada (2023), Psychometrika 88, 1381-1406.
    """
    return gamma * _overlap(jnp.abs(L), axis=1) / 2 + (1 - gamma) * quartimin(L)


def _overlap(s: Array, axis: int) -> Array:
    """The sum of products of two different entries along an axis, in both orders."""
    total = jnp.sum(s, axis=axis, keepdims=True)
    # In total^2 - sum(s^2), the square of a dominant entry would cancel and take the digits.
    lesser = jnp.where(s > 0.75 * total, 0, s)
    rest = jnp.sum(lesser, axis=axis, keepdims=True)
    return jnp.sum(rest * (2 * total - rest)) - jnp.sum(lesser**2)


def _entropy(x: Array) -> Array:
    # The log never sees a zero, or the gradient there would be NaN.
    return -jnp.sum(x * jnp.log(jnp.where(x > 0, x, 1)))
