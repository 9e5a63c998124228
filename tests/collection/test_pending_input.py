"""Futures and delayed values where an array or a function belongs."""

import dask
import dask.array as da
import dask.bag
import distributed
import numpy as np
import pytest

import tlrdask as tlr
from tests.support import exponential, random_points
from tlrdask.gp import GaussianProcess

X = random_points(6)
Y = np.ones(6)
KERNEL = tlr.kernels.Exponential(0.2)


def factor():
    return tlr.cholesky(tlr.from_kernel(KERNEL, X))


def model(kernel=KERNEL):
    return GaussianProcess(kernel, 0.1, optimize=False)


USES = [
    ("points", lambda pending: tlr.from_kernel(KERNEL, pending)),
    ("kernel", lambda pending: tlr.from_kernel(pending, X)),
    ("nugget", lambda pending: tlr.from_kernel(KERNEL, X, pending)),
    ("entries", lambda pending: tlr.from_function(pending, 6)),
    ("the array", tlr.from_array),
    ("b", lambda pending: factor().solve(pending)),
    ("an entry of b", lambda pending: factor().solve([pending] * 6)),
    ("kernel", lambda pending: factor().border(pending, X, X)),
    ("kernel", lambda pending: model(pending).fit(X, Y)),
    ("X", lambda pending: model().fit(pending, Y)),
    ("y", lambda pending: model().fit(X, pending)),
    ("covariates", lambda pending: model().fit(X, Y, covariates=pending)),
    ("X", lambda pending: model().fit(X, Y).predict(pending)),
]


@pytest.mark.parametrize(("name", "use"), USES)
def test_the_error_names_the_argument_and_the_remedy(name, use):
    with pytest.raises(TypeError, match=rf"^{name} is a Delayed; call compute\(\)"):
        use(dask.delayed(np.ones)(6))
    with pytest.raises(TypeError, match=rf"^{name} is a Future; call result\(\)"):
        use(distributed.Future("key"))


@pytest.mark.parametrize(("b", "kind"), [(dask.bag.from_sequence(Y), "Bag"), (iter(()), "tuple_iterator")])
def test_other_things_without_a_shape_are_named(b, kind):
    with pytest.raises(TypeError, match=f"^b .* a {kind}"):
        factor().solve(b)


def test_the_lazy_remedy_works(client):
    for pending in (client.submit(np.ones, 6), dask.delayed(np.ones)(6)):
        x = factor().solve(da.from_delayed(pending, (6,), float)).compute()
        np.testing.assert_allclose(x, np.linalg.solve(exponential(X), Y))
