"""Stores in a bucket, on a mock of S3 that listens on loopback."""

import itertools
import logging
import os
import threading
import uuid

import dask
import fsspec
import numpy as np
import pytest

import tlrdask as tlr
from tests.store import examples
from tests.store.examples import product
from tlrdask.description import describe
from tlrdask.store import check_target
from tlrdask.store.location import Location

moto_server = pytest.importorskip("moto.server")
serving, wrappers = pytest.importorskip("werkzeug.serving"), pytest.importorskip("werkzeug.wrappers")
pytest.importorskip("s3fs")
REFUSALS = {}


def with_a_policy(application):
    """The user "guest" may use only what is under guest/, and so is not told whether an object is missing.

    Conditional writes to a bucket in `REFUSALS` get the status and code that its function returns.
    """

    @wrappers.Request.application
    def guarded(request):
        refuse = REFUSALS.get(request.path.split("/")[1])
        if refuse and "If-None-Match" in request.headers:
            status, code = refuse()
            return wrappers.Response(f"<Error><Code>{code}</Code><Message>Refused</Message></Error>", status)
        is_guest = "Credential=guest/" in request.headers.get("Authorization", "")
        target = request.path[1:].partition("/")[2] or request.args.get("prefix", "")
        if not is_guest or target.startswith("guest/"):
            response = wrappers.Response.from_app(application, request.environ)
            if not is_guest or response.status_code != 404:
                return response
        return wrappers.Response("<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>", 403)

    return guarded


@pytest.fixture(scope="module")
def endpoint():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = serving.make_server("127.0.0.1", 0, with_a_policy(moto_server.create_backend_app("s3")), threaded=True)
        thread = threading.Thread(target=server.serve_forever)
        thread.start()
        yield f"http://127.0.0.1:{server.port}"
        server.shutdown()
        thread.join()


@pytest.fixture
def s3(endpoint, monkeypatch):
    """The owner's view. Every s3:// URL of the test leads to the mock."""
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "owner", "secret": "dummy"})
    return fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    return name


def small(value):
    return tlr.from_array(value * np.eye(2), tol=1e-6)


def test_a_mistyped_bucket_is_refused_and_not_created(s3, bucket):
    before, url = s3.ls(""), f"s3://{bucket}x/factor.zarr"
    for action in (check_target, small(1).save, lambda url: tlr.cholesky(small(1), checkpoint=url)):
        with pytest.raises(tlr.StoreError, match=f"there is no bucket '{bucket}x'"):
            action(url)
    assert s3.ls("") == before


def test_a_user_who_may_write_only_under_a_prefix(s3, bucket, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf["s3"], "key", "guest")
    url, A = f"s3://{bucket}/guest/", examples.matrix("cholesky", 6, 3)
    small(1).save(url + "factor.zarr")
    tlr.cholesky(A, checkpoint=url + "run.zarr").save(url + "factor.zarr")
    np.testing.assert_allclose(product(tlr.load(url + "factor.zarr")), examples.dense("cholesky", 6), atol=1e-8)
    assert len(s3.ls(url + "factor.zarr")) == 2
    with pytest.raises(PermissionError):
        small(1).save(f"s3://{bucket}/other/factor.zarr")


@pytest.mark.parametrize("protocol", ["s3", "memory"])
def test_brackets_in_a_path_are_no_pattern(protocol, s3, bucket):
    fs, plain, odd = fsspec.filesystem(protocol), f"{protocol}://{bucket}/f1.zarr", f"{protocol}://{bucket}/f[1].zarr"
    small(1).save(odd)
    # A copy has a generation of the same name, which the pattern would match.
    for file in fs.find(odd):
        fs.pipe_file(file.replace("f[1]", "f1"), fs.cat_file(file))
    small(2).save(odd)
    assert (product(tlr.load(plain))[0, 0], product(tlr.load(odd))[0, 0]) == (1, 2)
    assert len(fs.ls(odd)) == 2


def checkpointed(url):
    with dask.config.set(scheduler="sync"):
        return tlr.cholesky(small(4), checkpoint=url).compute()


def assert_is_complete(url):
    assert describe(url, verify=True)["finished_columns"] == 1
    np.testing.assert_allclose(product(checkpointed(url)), 4 * np.eye(2))


def test_a_commit_that_is_overtaken_between_its_check_and_its_write(s3, bucket, monkeypatch):
    url = f"s3://{bucket}/run.zarr"
    fs = Location.of(url).fs
    pipe_file = fs.pipe_file
    overtaken = []

    def slow(path, *args, **options):
        if path.endswith("columns-0/zarr.json") and not overtaken:
            overtaken.append(path)
            checkpointed(url)
        return pipe_file(path, *args, **options)

    monkeypatch.setattr(fs, "pipe_file", slow)
    checkpointed(url)
    assert overtaken
    assert_is_complete(url)


def test_a_checkpoint_on_a_server_without_conditional_writes(s3, bucket, monkeypatch):
    monkeypatch.setitem(REFUSALS, bucket, lambda: (501, "NotImplemented"))
    checkpointed(f"s3://{bucket}/run.zarr")
    assert_is_complete(f"s3://{bucket}/run.zarr")


@pytest.mark.parametrize(
    ("answer", "others_arrive_at"), [((412, "PreconditionFailed"), 1), ((409, "ConditionalRequestConflict"), 2)]
)
def test_other_words_for_a_lost_race(s3, bucket, monkeypatch, answer, others_arrive_at):
    attempts = itertools.count(1)

    def refuse():
        if next(attempts) == others_arrive_at:
            s3.pipe_file(f"{bucket}/record", b"theirs")
        return answer

    monkeypatch.setitem(REFUSALS, bucket, refuse)
    file = Location.of(f"s3://{bucket}/record")
    with pytest.raises(FileExistsError):
        file.replace(b"ours", file, is_new=True)
    assert file.read() == b"theirs"
