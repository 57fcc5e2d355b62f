"""Single stages of the method as public functions, for teaching and for GDAL workflows."""
