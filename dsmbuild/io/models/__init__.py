"""Read and write 3D city models, with one module for each family of formats.

Writing has two steps, so that one process can write for many workers. A worker *encodes* each
building, and the main process hands the stream of encoded buildings to the format's *writer*.

Adding an output format
-----------------------
Write a module with the functions below, and add an `OutputFormat` that names the module and its
writer to `FORMATS` in `formats.py`. The commands and the Python API then offer the format, as one
file and as a folder of tiles. `geopackage.py` is a short example.

``encode(building: Building) -> data``
    Required. Do the work that needs only one building, which may be a skipped one without solids.
    This runs in a worker, so the result must be picklable. Only the writer looks at it.

``write_<name>(buildings: Iterable[data], frame: CoordinateFrame, path: str) -> dict | None``
    Required. Write the results of `encode` to `path`, and use them all up. They come only once and
    may not fit in memory. `path` is a scratch file, with another extension, that the caller
    renames when it is complete. Raise `NothingToWrite` if the file would be empty and the format
    cannot be. A returned dict is added to the tile's record in the journal, for `write_index`.

``check(crs: str | None, settings: WriterSettings) -> None``
    Optional. Raise `OutputError` for a CRS or an option that will not do, before the work starts.

``write_index(folder: str, tiles: list[dict], crs: str | None, settings: WriterSettings) -> None``
    Optional. Write the format's own index of a folder, from the journal's record of each tile.

The modules
-----------
Where the output goes
    `formats` lists the formats, `target` checks the output path, and `folder` keeps the tiles.
    `companions` names and publishes the image files of a textured model.
Writers
    `cityjson`, `citygml`, `geopackage`, `mesh` (OBJ, GLB, PLY and STL), `heightmap` (GeoTIFF and
    COG), and `tiles3d` with `gltf`. CSV is written by `dsmbuild.io.table`. The package
    `textured` has the writers for a run with an orthophoto.
Readers
    `documents` reads a file as CityJSON documents, for CityGML through `citygml_read`.
    `cityjson_read` finds the city objects in those, and `read` turns them into `Building` values.
"""
