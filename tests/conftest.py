import laspy
import numpy as np
import pytest
from click.testing import CliRunner

import dsmbuild
from dsmbuild.cli import main
from dsmbuild.sample.town import sample_town
from tests.support import AREA, FOOTPRINTS


@pytest.fixture(scope="session")
def town():
    return sample_town()


@pytest.fixture(scope="session")
def buildings():
    """The committed sample at every LoD, by id."""
    return {building.id: building for building in dsmbuild.reconstruct(AREA, FOOTPRINTS, lod="all")}


@pytest.fixture(scope="session")
def laz(town, tmp_path_factory):
    """The sample town as a classified cloud with no CRS, like AHN's."""
    xyz, classes = town.scan()
    cloud = laspy.create(point_format=0, file_version="1.2")
    cloud.header.scales = [0.001] * 3
    cloud.header.offsets = np.floor(xyz.min(axis=0))
    cloud.x, cloud.y, cloud.z = xyz.T
    cloud.classification = classes
    path = tmp_path_factory.mktemp("cloud") / "town.laz"
    cloud.write(path)
    return str(path)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command line in an empty folder. It starts workers only for several --jobs."""
    monkeypatch.setattr("dsmbuild.tiling.executor.all_cores", lambda: 1)
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, [str(argument) for argument in arguments])
