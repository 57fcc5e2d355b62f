"""Read the heights and the ground around one outline, and compare a solid with those heights.

A `Survey` runs the image filters once for each square of the map. `observe_with_ground` cuts one
building's `Observation` from it, and that is all that the building's roof depends on.
"""
