"""Single stages of the method as public functions, for teaching and for GDAL workflows.

`rasterize.py`, `filter_files.py` and `regions_and_lines.py` work from file to file.
`one_outline.py` works on one outline in memory.
"""
