"""F1 against a survey's own classes."""

import laspy
import numpy as np
import pyogrio
import shapely

import dsmbuild
from tests.label.street import classes_in

NEAR = 2.0  # m from a footprint: a site's footprints do not cover all its buildings


class Truth:
    """A site's cloud, and a copy without classes in `folder`."""

    def __init__(self, site, folder):
        cloud, self.footprints = laspy.read(site / "points.laz"), site / "footprints.gpkg"
        self.classes, self.stripped, self.output = (
            np.array(cloud.classification),
            folder / "in.las",
            folder / "out.las",
        )
        outlines = shapely.make_valid(shapely.from_wkb(pyogrio.raw.read(self.footprints)[2]))
        zone = shapely.union_all(shapely.buffer(outlines, NEAR))
        self.is_near = shapely.contains_xy(zone, np.asarray(cloud.x), np.asarray(cloud.y))
        cloud.classification = np.zeros(len(cloud), np.uint8)
        cloud.write(self.stripped)

    def scores(self, **inputs):
        """Of the ground, and of the buildings."""
        dsmbuild.label_cloud(
            self.stripped, self.output, footprints=self.footprints, overwrite=True, **inputs
        )
        ours = classes_in(self.output)
        return f1(ours == 2, self.classes == 2), f1(
            ours[self.is_near] == 6, self.classes[self.is_near] == 6
        )


def f1(found, true):
    return 2 * np.count_nonzero(found & true) / (np.count_nonzero(found) + np.count_nonzero(true))
