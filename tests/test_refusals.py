"""Bad options, criteria and objectives get one short error, before anything is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmajor as jm
from jaxmajor.solvers import BSV

A = jm.datasets.harman8().values
CIRCLE = jm.Sphere(2)


def rotating(*args, **keywords):
    return lambda: jm.rotate(A, *args, **keywords)


REFUSALS = {
    "did you mean 'starts'": rotating(start=5),
    "starts must be between 1 and 100,000,000, not 0": rotating(starts=0),
    "not 1,000,000,000,000": rotating(starts=10**12),
    "starts must be an integer, not 2.5": rotating(starts=2.5),
    "starts must be a count, matrices or 'auto'": rotating(starts="many"),
    "starts has shape (3, 3); pass one start of shape (2, 2)": rotating(starts=np.eye(3)),
    "starts[0] has dependent columns": rotating(starts=np.ones((2, 2))),
    "starts[0] has a zero column": rotating("quartimin", starts=[[1, 0], [1, 0]]),
    "limit of 10,000 with history=True": rotating(starts=20_000, history=True),
    "seed must be an integer or one JAX key": rotating(seed="a"),
    "rtol must lie in [0, 1], not -1": rotating(rtol=-1),
    "atol must lie in [0, inf), not nan": rotating(atol=np.nan),
    "max_steps must be between 0": rotating(max_steps=-1),
    "unknown dtype 'half'; choose from": rotating(dtype="half"),
    "devices must be a list from jax.devices()": rotating(devices="gpu"),
    "devices must be distinct": rotating(devices=jax.devices()[:1] * 2),
    "did you mean 'accelerated'": rotating(solver="acelerated"),
    "solver 'fg' is a kernel for another problem": rotating(solver="fg"),
    "pass BSV()": rotating(solver=BSV),
    "solver must be a name": rotating(solver=3),
    "right must be 2 by 2": rotating(solver=BSV(right=np.eye(3))),
    "one of alpha, right and left": lambda: BSV(alpha=1, right=np.eye(2)),
    "increment must lie in (0, inf)": lambda: BSV(increment=0),
    "did you mean 'varimax'": rotating("verimax"),
    "call jaxmajor.promax": rotating("promax"),
    "criterion must be a name or a function": rotating(3),
    "did you mean 'delta'": rotating("geomin", params={"detla": 0.1}),
    "unknown varimax parameter 'gamma'": rotating(params={"gamma": 1}),
    "params must be a dict": rotating("geomin", params=0.1),
    "params['delta'] must lie in [0, inf), not -1": rotating("geomin", params={"delta": -1}),
    "params['kappa'] must lie in [0, 1], not 2": rotating("cf", params={"kappa": 2}),
    "params['k'] must be between 1 and 16": rotating("simplimax", params={"k": 17}),
    "target needs a value for 'target'": rotating("target"),
    "it must be (8, 2), as the loadings": rotating("target", params={"target": A.T}),
    "all NaN": rotating("target", params={"target": A * np.nan}),
    "varimax is for orthogonal rotation only": rotating(oblique=True),
    "quartimin is for oblique rotation only": rotating("quartimin", oblique=False),
    "oblique must be True or False": rotating("geomin", oblique="no"),
    "extract at least 3": rotating("bifactor"),
    "pass 'kaiser' or None": rotating(normalize=True),
    "did you mean 'kaiser'": rotating(normalize="keiser"),
    "normalize has 2 entries; pass 8": rotating(normalize=[1, 2]),
    "normalize[0] is 0; it must be positive": rotating(normalize=np.arange(8)),
    "write it with jax.numpy": rotating(lambda L: np.sum(np.abs(L))),
    "returned an array of shape (8, 2)": rotating(lambda L: L**4),
    "branches on its argument": rotating(lambda L: L.sum() if L[0, 0] > 0 else 0.0),
    "a boolean mask": rotating(lambda L: L[L > 0].sum()),
    "but returned None": rotating(lambda L: None),
    "must return a real float": rotating(lambda L: jnp.sum(L > 0)),
    "lambda needs a value for 'power'": rotating(lambda L, power: L.sum()),
    "power must lie in [1, inf)": lambda: jm.promax(A, power=0),
    "unknown convention 'sas'": lambda: jm.promax(A, convention="sas"),
    "did you mean Stiefel(5, 2)": lambda: jm.Stiefel(2, 5),
    "limit of 5,000,000 unknowns": lambda: jm.Stiefel(10**6, 10),
    "manifold must be Stiefel(p, k)": lambda: jm.minimize(jnp.sum, (3, 2)),
    "objective must be a function": lambda: jm.minimize("varimax", CIRCLE),
    "write args=(value,)": lambda: jm.maximize(jnp.dot, CIRCLE, args=A),
    "start has shape (3,)": lambda: jm.solve(jnp.sum, CIRCLE, [1, 2, 3]),
    "stack must be a stack of matrices": lambda: jm.rotate_many(A),
    "stack[1] is singular or nearly singular": lambda: jm.rotate_many([A, A[:, [0, 0]]]),
    "align_to has shape (2, 8)": lambda: jm.rotate_many([A], align_to=A.T),
    "for each of 2 matrices": lambda: jm.rotate_many([A, A], starts=10**8),
    "it must be 16 by 16": lambda: jm.standard_errors(A, np.eye(8)),
    "not positive semidefinite": lambda: jm.standard_errors(A, -np.eye(16)),
    "must lie in [0, 1], not 3": lambda: jm.sweep(A, "cf", "kappa", [0, 3]),
    "did you mean 'geomin'": lambda: jm.compare_criteria(A, ["varimax", "gemin"]),
    "criteria must be a list": lambda: jm.compare_criteria(A, "varimax"),
    "a criterion's own go in params": rotating("geomin", args=(0.1,)),
    "treats its argument as a data frame": rotating(lambda L: L.abs().sum()),
    "the same variables": lambda: jm.congruence(A, A[1:]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message, compilations):
    before = compilations()
    with pytest.raises((TypeError, ValueError)) as refusal:
        REFUSALS[message]()
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)
    assert compilations() == before
