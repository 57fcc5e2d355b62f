import pytest

from tests.texture.photos import position_photo


@pytest.fixture(scope="session")
def photo(tmp_path_factory):
    """A photo of the sample town whose colours encode their position."""
    return position_photo(tmp_path_factory.mktemp("photo") / "position.tif")
