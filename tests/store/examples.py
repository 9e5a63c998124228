"""Small problems of every kind, and ways to tamper with a store.

The archives in ``version_1`` were written from these problems. They are never written again.
"""

import json
import zlib

import numpy as np

import tlrdask as tlr

TOL = 1e-9
KINDS = ("matrix", "cholesky", "pivoted", "ldl")


def dense(kind, n=22):
    """Rational entries, which are the same on every machine. Later rows are larger, so pivoting reorders them."""
    x, scale = points(n)[:, 0], 1 + points(n)[:, 0] / n
    matrix = np.outer(scale, scale) / (1 + (x[:, None] - x) ** 2)
    return matrix - np.diag(scale**2) if kind == "ldl" else matrix


def points(n=22):
    return (np.arange(n) * 7 % n).astype(float)[:, None]


def matrix(kind, n=22, tile_size=8):
    return tlr.from_array(dense(kind, n), points(n), tol=TOL, tile_size=tile_size)


def factor(kind, A, **options):
    if kind == "ldl":
        return tlr.ldl(A, **options)
    return tlr.cholesky(A, pivot="frobenius" if kind == "pivoted" else None, **options)


def make(kind, n=22, tile_size=8):
    A = matrix(kind, n, tile_size)
    return A if kind == "matrix" else factor(kind, A)


def product(collection):
    """The dense matrix that it stands for."""
    held = collection.compute()
    identity = np.eye(held.shape[0])
    return held @ identity if isinstance(held, tlr.Matrix) else held.apply(identity)


def record(group):
    return json.loads((group / "zarr.json").read_text())["attributes"]["tlrdask"]


def rewrite(group, changed):
    """Replace a record, with the checksum that the format prescribes."""
    checksum = zlib.crc32(json.dumps(changed, sort_keys=True, separators=(",", ":")).encode())
    document = {"zarr_format": 3, "node_type": "group", "attributes": {"tlrdask": changed, "crc32": checksum}}
    (group / "zarr.json").write_text(json.dumps(document))


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
