"""Read and write footprints, maps and other vector layers, mostly through GDAL.

Footprints pass through these modules in turn:

1. `layers` finds the layer of buildings in a file, and `downloads` recognises the text and
   OpenStreetMap files in which footprints are published.
2. `footprints` reads that layer in chunks, with `reader` for the calls into GDAL and `rings` for
   outlines that are drawn as lines. `geoparquet` does the same for GeoParquet.
3. `selection` keeps the footprints that lie on the heights, less those that `registers` knows not
   to stand, and `statistics` counts what the user should be told.
4. `footprint_store` holds the selection on disk until its tiles are built.

`write` writes vector layers.
"""
