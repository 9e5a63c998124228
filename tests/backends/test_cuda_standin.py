"""The stand-in is strict, and offers nothing that the installed CuPy does not."""

import ast
import inspect
import pickle
import pkgutil
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

from tests import standin
from tests.standin import DEVICE, MODULES
from tlrdask.backends import checking, get_backend
from tlrdask.backends.blocks import Blocks, copy
from tlrdask.backends.cuda.launching import source


@pytest.fixture
def xp():
    with standin.installed() as cupy:
        yield cupy


@pytest.mark.parametrize(
    "misuse",
    [
        lambda xp, x: np.asarray(x),
        lambda xp, x: x + np.ones(3),
        lambda xp, x: np.ones(3) * x,
        lambda xp, x: np.ones(3) @ x,
        lambda xp, x: x[np.arange(2)],
        lambda xp, x: x.__setitem__(slice(None), np.ones(3)),
        lambda xp, x: np.ones(3).__setitem__(slice(None), x),
        lambda xp, x: xp.concatenate([x, np.ones(3)]),
        lambda xp, x: xp.sqrt(np.ones(3)),
        lambda xp, x: np.median(x),
    ],
)
def test_host_and_device_do_not_mix(xp, misuse):
    with pytest.raises(TypeError):
        misuse(xp, xp.zeros(3))


def test_a_failed_cholesky_gives_finite_garbage_unless_told_to_raise(xp):
    indefinite = -xp.eye(3)
    assert np.isfinite(xp.linalg.cholesky(indefinite).get()).all()
    with MODULES["cupyx"].errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        xp.linalg.cholesky(indefinite)


def test_counts(xp):
    with DEVICE.counting() as counts:
        x = xp.asarray(np.ones((4, 2)))
        assert float((x[1:].T @ x[1:]).sum()) == 12
    assert counts == {
        "uploads": 1,
        "uploaded_bytes": 64,
        "launches": 2,
        "syncs": 1,
        "downloads": 1,
        "downloaded_bytes": 8,
    }


def test_the_copies_inside_matmul_are_counted(xp):
    x = xp.asarray(np.ones((3, 4, 4)))
    operands = [
        (x[0].T, 0),
        (x[0, :2, :], 0),
        (x[0].astype(np.float32), 64),
        (x[:, 0], 96),
        (x.transpose(0, 2, 1), 384),
    ]
    for left, copied in operands:
        with DEVICE.counting() as counts:
            left @ x[1]
        assert (counts["launches"], counts["hidden_bytes"]) == (1 + bool(copied), copied)


def test_operands_must_lie_in_live_device_memory(xp, monkeypatch):
    monkeypatch.setattr(checking, "IS_ON", False)  # It would refuse them before the stand-in does.
    backend = get_backend("cuda")
    out, source = (Blocks.of(xp.zeros((1, 4, 4))) for _ in range(2))
    before = DEVICE.memory.used
    copy(out, source)
    host = np.ones((4, 4))
    for stray in (Blocks(backend, 8, host.ctypes.data, 4, 4, 4, host), source.row_range(1, 4)):
        with pytest.raises(RuntimeError, match="ILLEGAL_ADDRESS"):
            copy(out, stray)
    source.owner = stray = None
    with pytest.raises(RuntimeError, match="ILLEGAL_ADDRESS"):
        copy(out, source)
    assert DEVICE.memory.used <= before - 128


def test_a_kernels_arguments_must_have_its_types(xp):
    pack, matrix = xp.RawModule(code=source()).get_function("pack"), xp.eye(2)
    for wrong, size in [(matrix, 2), (matrix.astype(np.float32), np.int32(2)), (np.eye(2), np.int32(2))]:
        with pytest.raises(TypeError, match="would misread"):
            pack((2,), (256,), (xp.empty(3), np.uintp(0), wrong, size))


def test_an_array_cannot_arrive_where_there_is_no_device():
    with standin.installed() as xp:
        message = pickle.dumps(xp.zeros(3))
    with pytest.raises(RuntimeError, match="no device"):
        pickle.loads(message)


NEED_LIBRARIES = ("cupyx.scipy.linalg", "cupy.cuda.cusolver")


def members(owner):
    return {name: value for name, value in vars(owner).items() if name[0] != "_" and not isinstance(value, ModuleType)}


def parameters(function):
    """Their names, or None where a compiled function takes any or does not say."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return None if any(p.kind == p.VAR_POSITIONAL for p in found) else [p.name for p in found if p.name != "self"]


@pytest.mark.parametrize("name", [*(name for name in MODULES if name not in NEED_LIBRARIES), "ndarray"])
def test_cupy_has_all_of_it(name):
    cupy = pytest.importorskip("cupy")
    if name == "ndarray":
        ours, real = MODULES["cupy"].ndarray, cupy.ndarray
        assert {method for method, value in vars(ours).items() if callable(value)} <= set(dir(real))
    else:
        ours, real = MODULES[name], pkgutil.resolve_name(name)
    assert real is not ours
    for member, value in members(ours).items():
        assert hasattr(real, member), member
        offered, known = parameters(value), parameters(getattr(real, member))
        if inspect.isfunction(value) and offered is not None and known is not None:
            assert [parameter for parameter in known if parameter in offered] == offered, member


def test_cupy_has_the_triangular_solver():
    # From its source, since importing it takes cuBLAS.
    source = Path(pytest.importorskip("cupyx").__file__).parent / "scipy/linalg/_solve_triangular.py"
    real = {node.name: node for node in ast.parse(source.read_text()).body if isinstance(node, ast.FunctionDef)}
    ((name, ours),) = members(MODULES["cupyx.scipy.linalg"]).items()
    assert [argument.arg for argument in real[name].args.args][:4] == parameters(ours)
