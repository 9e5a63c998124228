import warnings

import pytest

import tlrdask as tlr


@pytest.fixture(autouse=True)
def strict_about_accuracy():
    with warnings.catch_warnings():
        warnings.simplefilter("error", tlr.AccuracyWarning)
        warnings.simplefilter("ignore", tlr.CompressionWarning)
        yield
