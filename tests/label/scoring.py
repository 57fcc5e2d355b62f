"""Score labels by their F1 against a survey's own classes."""

import laspy
import numpy as np
import pyogrio
import shapely

import dsmbuild
from tests.label.street import classes_in

#: Buildings are scored within this many metres of a footprint, because a site's footprints do not
#: cover all its buildings.
SCORING_DISTANCE = 2.0


class Truth:
    """The classes of a site's cloud, and a copy of that cloud without classes in `folder`."""

    def __init__(self, site, folder):
        self.footprints = site / "footprints.gpkg"
        self.stripped = folder / "in.las"
        self.output = folder / "out.las"

        cloud = laspy.read(site / "points.laz")
        self.classes = np.array(cloud.classification)
        _, _, geometries, _ = pyogrio.raw.read(self.footprints)
        outlines = shapely.make_valid(shapely.from_wkb(geometries))
        zone = shapely.union_all(shapely.buffer(outlines, SCORING_DISTANCE))
        self.is_near = shapely.contains_xy(zone, np.asarray(cloud.x), np.asarray(cloud.y))
        cloud.classification = np.zeros(len(cloud), np.uint8)
        cloud.write(self.stripped)

    def scores(self, **inputs):
        """Label the copy, and return the F1 of the ground and that of the buildings."""
        dsmbuild.label_cloud(
            self.stripped, self.output, footprints=self.footprints, overwrite=True, **inputs
        )
        ours = classes_in(self.output)
        ground = f1(ours == 2, self.classes == 2)
        building = f1(ours[self.is_near] == 6, self.classes[self.is_near] == 6)
        return ground, building


def f1(found, true):
    return 2 * np.count_nonzero(found & true) / (np.count_nonzero(found) + np.count_nonzero(true))
