"""Footprints, maps and other vector layers, through GDAL."""
