"""Refit the roofs of an existing city model to measured heights.

The method follows Goebbels and Rethmann, "3D roof reconstruction with a mixed integer linear
program". Each roof passes through these modules, in the order that `one_roof` calls them:

1. `facets` merges the coplanar faces of the roof into facets.
2. `ransac` estimates the plane of each facet from the points over it.
3. `symmetry` chooses the new planes, and keeps the roof's symmetries where the points allow.
4. `joints` tells the ridges, which must close, from the steps, which carry a wall.
5. `program` and `snap` move the vertices so that the ridges close under the new planes.
6. `steps` moves each step to where the points show it.
7. `reshape`, or else `rebuild`, makes the solid of the new plan.

`run` reads the model and hands out its buildings, and `patching` writes the copy.
"""
