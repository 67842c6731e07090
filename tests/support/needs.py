"""What a test does when the machine lacks something that it needs."""

import os

import pytest


def missing(advice):
    """Skip, saying what to install. CI must run every test, so there it fails."""
    if os.environ.get("CI"):
        pytest.fail(advice, pytrace=False)
    pytest.skip(advice)
