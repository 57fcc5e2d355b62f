"""The ground filter, which finds the bare ground in a surface model.

The filter first finds a coarse terrain, and then selects the raster's own cells that lie on it.

1. Coarse cells (`terrain.py`, `outliers.py`). Each cell of about 2 m takes the lowest height in
   it. Low outliers are left out, since they would pass for the ground.
2. Openings (`classify.py`). Morphological openings of growing radius remove houses and trees.
3. Walls (`walls.py`). A region with walls all round is a roof, however wide it is.
4. Banks (`banks.py`). Ridges and embankments that the openings cut off are given back.
5. Islands (`islands.py`). Roofs that stand alone amid empty cells are removed.
6. Terrain (`../interpolation.py`). The remaining ground is interpolated under all that was removed.
7. Bare cells (`classify.py`). The raster's own cells near that terrain are ground, except for
   clutter such as cars, which small openings remove.

Start reading at `classify.coarse_ground`, which runs steps 2 to 6, and `classify.bare_cells`, which
is step 7. The rest of the package calls `terrain.find_terrain`, which applies the filter to one
block of a raster of any size. `slopes.py` measures the slope of the ground for steps 3 and 4.

Two modules answer related questions: `water.py` finds open water and bridges, and `roofs_only.py`
recognises heights that have no ground at all.
"""
