import pytest

from tests.qgis_plugin.scratch_profile import Profile
from tests.support import program


@pytest.fixture(scope="session")
def profile(tmp_path_factory):
    program("qgis_process")
    return Profile(tmp_path_factory.mktemp("qgis"))
