"""Open the heights of a job, whether rasters or point clouds, and read them by window."""
