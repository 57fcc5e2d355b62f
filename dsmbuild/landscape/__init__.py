"""Lift a topographic map to one continuous 3D surface (Vosselman et al. 2015, section 2).

The map is cut by *squares* of 128 m that are fixed on it, and a worker handles one square at a
time. The surface is therefore the same for any tiles and any number of processes.

1. The **first pass** cuts the map into *pieces* that do not overlap, one square at a time. It then
   settles what no square can know alone: the level of each water body, and the holes in the map.
2. The **second pass** builds the buildings, and then lifts the pieces. Each object gets a height at
   each *node* of its border, heights that are close become one, and each piece is triangulated.
   Vertical walls close the steps that remain. At the end the pieces of each object are joined.

An *object* is one feature of the map, and is the *owner* of its pieces. A *deck* is a piece that
lies above the ground, such as a road on a bridge.

Lengths are in millimetres unless they are said to be in metres. Nodes lie on whole millimetres, so
that equal places compare equal.

=============== ================================================================================
Module          Job
=============== ================================================================================
`run`           `build_landscape`: open the inputs, make both passes and write the output.
`scheme`        The rules that give the features of a layer their class.
`topography`    Open the layers of the map, and match each with its rule.
`map_index`     Read, repair and index the objects.
`objects`       The values that pass between the stages.
`squares`       The grid of squares.
`tasks`         What a worker does with one square, in either pass.
`first_pass`    Collect the results of all squares, and fill the holes.
`partition`     First pass: cut the objects in a square into pieces.
`water`         First pass: find the level of each water body.
`second_pass`   Build the buildings, hand out the squares, and join the pieces.
`samples`       Second pass: choose the points of each object.
`heights`       Second pass: find the heights at each node, and merge them.
`node_planes`   Second pass: fit a plane to the points around a node.
`lift`          Second pass: turn the pieces of a square into triangles.
`tin`           Second pass: triangulate one piece.
`walls`         Second pass: triangulate the wall along one edge.
`landforms`     Second pass: give a lifted object its id, attributes and status.
`read`          Read a landscape back from a city model, for the viewer.
=============== ================================================================================
"""
