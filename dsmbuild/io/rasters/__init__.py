"""Read and write rasters through GDAL."""
