"""The image stages, which work on arrays of heights and need no footprints.

The stages are the ground filter (`ground/`), gap filling (`gaps.py`), adaptive smoothing
(`smooth.py`), jump edges (`edges.py`) and the texture of vegetation (`vegetation.py`). `layers.py`
chains the last four. `squares.py` runs the stages around buildings, and `rasters.py` over a whole
raster. Both get their heights through a `reader.BlockReader`.

`gridding.py` turns points into such heights, `sensor.py` estimates how they were made, and
`level.py` tells roofs from crowns in image matching. `morphology.py` and `interpolation.py` hold
the tools that the stages share.
"""
