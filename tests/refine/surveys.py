"""Make a synthetic survey of any producer's model, and validate the refined copy."""

import laspy
import numpy as np

from dsmbuild.assessment.building_meshes import building_meshes
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.io.models.read import BUILDING_TYPES
from dsmbuild.solid.fit import roof_heights
from dsmbuild.solid.validate import validate_shells


def write_cloud(xyz, path):
    """Write points (n, 3) to a LAS file as building points, and return its path."""
    cloud = laspy.create(point_format=0, file_version="1.2")
    cloud.header.scales = [0.001] * 3
    cloud.header.offsets = np.floor(xyz.min(axis=0))
    cloud.x, cloud.y, cloud.z = xyz.T
    cloud.classification = np.full(len(xyz), 6, np.uint8)
    cloud.write(path)
    return path


def resurvey(model, path, most=None):
    """Write a cloud of the model's first `most` roofs, each 15% steeper and 0.25 m higher."""
    rng = np.random.default_rng(0)
    points = []
    for shape in building_meshes(open_model(str(model)), "2")[:most]:
        left, bottom, right, top = shape.bounds
        count = round(8 * (right - left) * (top - bottom)) + 1
        xyz = rng.uniform((left, bottom, 0), (right, top, 0), (count, 3))
        z = roof_heights(xyz, shape.triangles)
        is_on_roof = ~np.isnan(z)
        xyz = xyz[is_on_roof]
        z = z[is_on_roof]
        if len(z):
            xyz[:, 2] = z + 0.25 + 0.15 * (z - z.min()) + rng.normal(0, 0.03, len(z))
            points.append(xyz)
    return write_cloud(np.concatenate(points), path)


def faults(model):
    """Return the ISO 19107 faults of each geometry of the model's buildings."""
    return [
        validate_shells(geometry.shells, closed=geometry.closed)
        for geometry in open_model(str(model))
        if geometry.kind in BUILDING_TYPES
    ]
