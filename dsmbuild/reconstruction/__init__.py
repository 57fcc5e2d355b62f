"""Reconstruct buildings from heights and footprints. Start reading at `raster_method`."""
