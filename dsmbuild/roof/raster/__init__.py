"""The stages of the raster method: from a grid of heights to planes and lines."""
