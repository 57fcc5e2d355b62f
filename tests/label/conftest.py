import pytest

from tests.label.street import street


@pytest.fixture(scope="session")
def scene():
    return street(turn=25)
