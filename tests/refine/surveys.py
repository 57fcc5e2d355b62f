"""Heights for anyone's model, and what a refined copy has in common with it."""

import laspy
import numpy as np

from dsmbuild.assessment.building_meshes import building_meshes
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.io.models.read import BUILDING_TYPES
from dsmbuild.solid.fit import roof_heights
from dsmbuild.solid.validate import validate_shells


def write_cloud(xyz, path):
    cloud = laspy.create(point_format=0, file_version="1.2")
    cloud.header.scales, cloud.header.offsets = [0.001] * 3, np.floor(xyz.min(axis=0))
    cloud.x, cloud.y, cloud.z = xyz.T
    cloud.classification = np.full(len(xyz), 6, np.uint8)
    cloud.write(path)
    return path


def resurvey(model, path, most=None):
    """A cloud of the model's roofs, each 15% steeper and 0.25 m higher."""
    rng, points = np.random.default_rng(0), []
    for shape in building_meshes(open_model(str(model)), "2")[:most]:
        left, bottom, right, top = shape.bounds
        xyz = rng.uniform(
            (left, bottom, 0), (right, top, 0), (round(8 * (right - left) * (top - bottom)) + 1, 3)
        )
        z = roof_heights(xyz, shape.triangles)
        xyz, z = xyz[~np.isnan(z)], z[~np.isnan(z)]
        if len(z):
            xyz[:, 2] = z + 0.25 + 0.15 * (z - z.min()) + rng.normal(0, 0.03, len(z))
            points.append(xyz)
    return write_cloud(np.concatenate(points), path)


def faults(model):
    """Those of each geometry of a building."""
    found = (each for each in open_model(str(model)) if each.kind in BUILDING_TYPES)
    return [validate_shells(each.shells, closed=each.closed) for each in found]
