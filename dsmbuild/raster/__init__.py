"""The raster method: from a grid of heights to planes, lines and a height field."""
