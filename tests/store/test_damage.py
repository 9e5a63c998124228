"""Whatever is wrong with a store is named before it reaches a kernel."""

import copy
import shutil
import zlib
from pathlib import Path

import dask
import numpy as np
import pytest

from tests.store import examples
from tlrdask.store import StoreError, load


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("version_1") / "ldl.zip", tmp_path)
    with dask.config.set(scheduler="sync"):
        yield tmp_path


def _set(record, path, value):
    for step in path[:-1]:
        record = record[step]
    record[path[-1]] = value


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (examples.flip_a_bit, "fails its checksum"),
        (lambda file: file.write_bytes(file.read_bytes()[:-4]), "is truncated"),
        (Path.unlink, "is missing"),
    ],
    ids=["corrupt", "truncated", "missing"],
)
def test_every_chunk_is_checked(store, damage, reason):
    chunks = list(store.rglob("c.0*"))
    names = {"permutation", "diagonal", "counts", "head", "tail", "pivots", "blocks"}
    assert {chunk.parent.name for chunk in chunks} == names
    for chunk in chunks:
        content = chunk.read_bytes()
        damage(chunk)
        with pytest.raises(StoreError, match=f"is damaged: .*{chunk.parent.name}.* {reason}.*save it again"):
            load(store).compute()
        chunk.write_bytes(content)


def test_facts_need_no_tiles(store):
    expected = load(store).compute().slogdet()
    for chunk in store.rglob("head/c.0*"):
        examples.flip_a_bit(chunk)
    assert dask.compute(*load(store).slogdet()) == expected


def test_root_metadata_is_checked(store):
    file = store / "zarr.json"
    text = file.read_text()
    file.write_text(text[: len(text) // 2])
    with pytest.raises(StoreError, match="not valid JSON"):
        load(store)
    file.write_text(text.replace('"n": 22', '"n": 23'))
    with pytest.raises(StoreError, match="metadata fails its checksum"):
        load(store)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({("n",): 10**30}, "gives n as"),
        ({("n",): 10**9}, "gives tile_size as 8"),
        ({("n",): 1000}, "claims 1,000 rows in 125 bands"),
        ({("n",): 3 * 10**11, ("tile_size",): 10**11}, "176 bytes where the metadata claims 2,400,000,000,000"),
        ({("bands", 1, "strip", "head_terms"): 10**15}, r"bands\[1\].strip.head_terms"),
        ({("bands", 1, "index"): 0}, "out of order"),
        ({("bands", 1, "unit"): 7.0}, "differ in unit"),
        ({("bands", 1, "path"): "../elsewhere"}, "not a name like"),
        ({("generation",): ".."}, "not a name like"),
        ({("kind",): "cholesky"}, "mixing"),
    ],
)
def test_absurd_metadata_is_refused_at_once(store, changes, reason):
    record = examples.record(store)
    for path, value in changes.items():
        _set(record, path, value)
    examples.rewrite(store, record)
    with pytest.raises(StoreError, match=reason):
        load(store)


def _paths(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for step, child in children:
        yield (*path, step)
        yield from _paths(child, (*path, step))


def test_no_value_of_the_wrong_type_gets_through(store):
    record = examples.record(store)
    paths = [path for path in _paths(record) if path[:2] not in (("bands", 0), ("bands", 2))]
    assert len(paths) > 40
    for path in paths:
        for value in ("text", [[]], True):
            changed = copy.deepcopy(record)
            _set(changed, path, value)
            examples.rewrite(store, changed)
            with pytest.raises(StoreError, match="is damaged"):
                load(store)


@pytest.mark.parametrize(
    ("array", "field", "at", "value", "reason"),
    [
        ("counts", ("strip", "counts_crc32"), 0, -1, "ranks"),
        ("counts", ("strip", "counts_crc32"), 0, 2**62, "ranks"),
        ("counts", ("strip", "counts_crc32"), 0, 0, "ranks"),
        ("pivots", ("mixing", "pivots_crc32"), 0, 8, "order, pairs and signs"),
        ("pivots", ("mixing", "pivots_crc32"), 8, 99, "order, pairs and signs"),
        ("pivots", ("mixing", "pivots_crc32"), 16, 2, "order, pairs and signs"),
        ("diagonal", ("diagonal_crc32",), 0, 0x7FF8 << 48, "NaN"),
        ("../permutation", None, 0, 22, "not a permutation"),
    ],
)
def test_bad_values_with_good_checksums(store, array, field, at, value, reason):
    record = examples.record(store)
    (chunk,) = (store / record["generation"] / record["bands"][1]["path"] / array).glob("c.0*")
    values = np.fromfile(chunk, "<i8")
    values[at] = value
    values.tofile(chunk)
    _set(record, ("bands", 1, *field) if field else ("permutation_crc32",), zlib.crc32(values))
    examples.rewrite(store, record)
    with pytest.raises(StoreError, match=reason):
        load(store).compute()
