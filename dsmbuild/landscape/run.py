"""Build a whole landscape: open the inputs, make both passes over the squares, and write it."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from dsmbuild.errors import InputError, OutputError, ParameterError
from dsmbuild.filters.gridding import cell_size_for_density
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import output_crs_name
from dsmbuild.io.heights.opening import convert_to_metres, open_heights, open_terrain, resolve_crs
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.models.folder import TileFolder
from dsmbuild.io.models.formats import EncodedBuilding, WriterSettings
from dsmbuild.io.models.target import OutputTarget, check_target
from dsmbuild.io.paths import AnyPath, with_sidecars
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.landscape.first_pass import FirstPass
from dsmbuild.landscape.heights import influence_radius
from dsmbuild.landscape.map_index import MapIndex
from dsmbuild.landscape.objects import MM_PER_METRE
from dsmbuild.landscape.scheme import read_scheme
from dsmbuild.landscape.second_pass import SecondPass
from dsmbuild.landscape.tasks import FirstPassResult, FirstPassTask, SquareReader
from dsmbuild.landscape.topography import open_topography
from dsmbuild.model import Bounds, Grid, enclosing_bounds, expand_bounds, scale_bounds
from dsmbuild.params import LandscapeParams, Params
from dsmbuild.reconstruction.resume import require_unchanged, settings_record
from dsmbuild.reconstruction.run import parse_lods
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.survey.survey import prepared_for_survey
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Advance, Progress, progress_counter
from dsmbuild.tiling.store import store_file, store_folder
from dsmbuild.tiling.tally import Summary
from dsmbuild.tiling.texturing import OrthoLike, open_ortho, textured_target
from dsmbuild.tiling.tiles import TILE_SIZE, Tile

#: The formats that can hold a landscape.
LANDSCAPE_FORMATS = ("CityJSON", "CityJSONSeq", "GLB", "OBJ", "PLY", "STL")
#: Points are thinned to cells of at least this many metres, which is near the paper's 3 per m².
MIN_LANDSCAPE_CELL = 0.5


def build_landscape(
    heights: HeightsLike,
    topography: AnyPath,
    output: AnyPath,
    *,
    scheme: AnyPath | None = None,
    dtm: HeightsLike | None = None,
    lod: str | Iterable[str] = "1.2",
    bbox: Bounds | None = None,
    crs: str | None = None,
    params: Params | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    tile_size: int | None = None,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
    encoding: str | None = None,
    keep_inactive: bool = False,
    format: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    isolate: bool = False,
    progress: Progress | None = None,
    ortho: OrthoLike | None = None,
) -> Summary:
    """Lift a topographic map to one continuous 3D surface with buildings on it, and write it.

    Each polygon of the map becomes a triangulated object: water, road, bridge, terrain,
    vegetation, forest, wall or structure. Vertical walls close the steps between neighbours.

    Parameters
    ----------
    heights : path, list of paths, rasterio dataset, (array, transform) or Grid
        Classified LAS or LAZ points, or a DSM together with a `dtm`. It takes the same forms as in
        `reconstruct`.
    topography : path
        The map: a vector file with a layer for each theme, or a folder of shapefiles.
    output : path
        The file to write, or "-" for standard output. A path that is a folder, or ends in a slash,
        gets a file for each tile and an index.
    scheme : path, optional
        A TOML file that gives the map's layers their classes. The layers of the Dutch BGT and
        TOP10NL are known without one.
    dtm : path, list of paths, rasterio dataset, (array, transform) or Grid, optional
        A terrain model, which a DSM needs. By default the ground is the cloud's ground class.
    lod : str or list of str, default "1.2"
        The levels of detail of the buildings, among "1.2", "1.3", "2.0" and "2.2", or "all".
    bbox : (float, float, float, float), optional
        The xmin, ymin, xmax and ymax of the area to build, in the heights' CRS. The map is cut off
        there, but buildings stay whole.
    crs : str, optional
        The CRS of an input that declares none, such as "EPSG:28992".
    params : Params, optional
        The parameters. Those in ``params.landscape`` shape the surface.
    jobs : int or None, default 1
        The number of processes. None takes all cores. The output is the same for any number.
    scheduler : str, optional
        The address of a Dask cluster to run on, such as "tcp://host:8786".
    tile_size : int, optional
        The most objects in one tile of a folder, though a tile is at least a square of 128 m. The
        default is 1000, or the size of the run that is resumed.
    z_unit : str, optional
        The unit of the heights, such as "m" or "ft". By default it is the one that they declare,
        or else that of their CRS.
    building_classes : list of int, optional
        The LAS classes of buildings. The default is 6.
    ground_classes : list of int, optional
        The LAS classes of the ground. The default is 2.
    ignore_classes : list of int, optional
        The LAS classes to leave out. The default is the noise, 7 and 18.
    encoding : str, optional
        The encoding of the map's text, such as "CP1250". By default it is the declared one.
    keep_inactive : bool, default False
        Whether to keep the rows of the BGT that are historic or only planned.
    format : str, optional
        "CityJSON", "CityJSONSeq", "GLB", "OBJ", "PLY" or "STL". By default it follows from the
        extension of the `output`.
    overwrite : bool, default False
        Whether to replace an `output` that exists.
    resume : bool, default False
        Whether to keep the tiles that an earlier run into the same folder finished.
    isolate : bool, default False
        Whether even one job runs in a worker process, whose crash cannot end this process.
    progress : callable, optional
        Is called with the share of the work that is done, from 0 to 1.
    ortho : path or list of paths, optional
        An orthophoto to drape over the roofs and the ground: rasters in any CRS, or folders of
        those. PLY and STL cannot hold it.

    Returns
    -------
    Summary
        The number of objects with each status. Its `buildings` counts all objects, and not only
        the buildings.

    Raises
    ------
    ParameterError
        If an option has a value that is not allowed.
    InputError
        If an input cannot be read, the map has no polygons with a class on the heights, or the
        heights have no ground under the map.
    OutputError
        If the output exists already, cannot be written or resumed, or has another format than
        those above.

    References
    ----------
    Vosselman, Oude Elberink, Post, Stoter and Xiong (2015), "From nationwide point clouds
    to nationwide 3D landscape models", section 2.

    Examples
    --------
    Draw a map of a lawn and a lane on the sample, and write a scheme that gives their classes:

    >>> from pathlib import Path
    >>> import shapely
    >>> import dsmbuild
    >>> lawn = shapely.box(155_090, 463_070, 155_110, 463_080)
    >>> lane = shapely.box(155_090, 463_066, 155_110, 463_070)
    >>> _ = Path("map.csv").write_text(f'id,use,WKT\\nlawn,grass,"{lawn}"\\nlane,paved,"{lane}"')
    >>> _ = Path("map.toml").write_text('''
    ... [map]
    ... field = "use"
    ... values = { grass = "vegetation", paved = "road" }
    ... ''')

    The sample is a DSM, so it needs a terrain model:

    >>> dsmbuild.filter_raster("ground", "sample_dsm/area.tif", "dtm.tif")
    >>> summary = dsmbuild.build_landscape(
    ...     "sample_dsm/area.tif", "map.csv", "park.city.json", scheme="map.toml", dtm="dtm.tif"
    ... )
    >>> summary.ok, summary.skipped
    (2, 0)
    """
    lods = parse_lods(lod)
    params = params or Params()
    executor = Executor.of(jobs, scheduler, isolate)
    if tile_size is not None and tile_size < 1:
        raise ParameterError(f"tile_size must be 1 or more, not {tile_size}")

    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    source = open_heights(heights, classes)
    if dtm is None and not source.is_cloud:
        raise InputError(
            f"{source.name}: a DSM does not say what is ground; "
            "add --dtm, which dsmbuild ground can make"
        )
    map_path = os.fspath(topography)
    scheme_path = os.fspath(scheme or "")
    layers = open_topography(map_path, read_scheme(scheme_path) if scheme_path else None, encoding)
    declared_crs = next((layer.source.crs for layer in layers if layer.source.crs), None)
    source, map_crs = resolve_crs(source, declared_crs, map_path, crs)
    source = convert_to_metres(source, z_unit)
    bbox = source.on_map(bbox)
    terrain = None if dtm is None else open_terrain(dtm, source)

    terrain_paths = terrain.paths if terrain else []
    inputs = [*source.paths, *terrain_paths, *_map_files(map_path), scheme_path]
    target = _landscape_target(check_target(os.fspath(output), format, overwrite, resume, inputs))
    if scheduler:
        source = source.absolute()
        terrain = terrain.absolute() if terrain else None
    crs_name = output_crs_name(source.crs, source.units.z)
    run_settings = RunSettings(lods, params, crs=crs_name, units=source.units)
    target, photo = textured_target(target, open_ortho(ortho, crs_name))
    settings = WriterSettings(is_tile=target.is_folder, ortho=photo)

    with closing(MapIndex(layers, map_crs, source, bbox, keep_inactive)) as map_index:
        if photo:
            mm_per_unit = MM_PER_METRE * source.units.xy
            photo.require_overlap(
                scale_bounds(enclosing_bounds(map_index.squares), 1 / mm_per_unit)
            )
        # Each square is visited once in each pass.
        advance = progress_counter(2 * len(map_index.squares), progress)
        start_second_pass = partial(
            _after_first_pass, map_index, source, terrain, run_settings, executor, advance
        )
        if not target.is_folder:
            with start_second_pass() as second_pass:
                return _write_one_file(second_pass, target, settings, advance)

        with closing(TileFolder(target.path)) as folder:
            earlier = folder.made_from if resume and folder.made_from else {}
            max_objects = tile_size or earlier.get("tile_size") or TILE_SIZE
            record = settings_record(
                source, terrain, run_settings, target.format, settings, max_objects
            )
            record["topography"] = map_index.digest.hexdigest()
            if earlier:
                require_unchanged(record, earlier, target.path)
            with start_second_pass() as second_pass:
                tiles = second_pass.tiles(max_objects)
                encode_tiles = partial(_encode_tiles, second_pass, target, advance)
                return store_folder(folder, record, tiles, encode_tiles, crs_name, target, settings)


def _map_files(map_path: str) -> list[str]:
    """Return all files of a map, which may be a folder of shapefiles."""
    if not os.path.isdir(map_path):
        return with_sidecars(map_path)
    files = [map_path]
    for name in os.listdir(map_path):
        if name.lower().endswith(".shp"):
            files += with_sidecars(os.path.join(map_path, name))
    return files


def _landscape_target(target: OutputTarget) -> OutputTarget:
    """Check that the output's format can hold a landscape, and give an OBJ file colours."""
    if target.format.name not in LANDSCAPE_FORMATS:
        raise OutputError(
            f"{target.path}: a landscape cannot be {target.format.name}; "
            f"choose from {', '.join(LANDSCAPE_FORMATS)}"
        )
    if target.format.name == "OBJ":
        return target._replace(format=target.format._replace(writer="write_coloured_obj"))
    return target


@contextmanager
def _after_first_pass(
    map_index: MapIndex,
    heights: HeightSource,
    terrain: HeightSource | None,
    run_settings: RunSettings,
    executor: Executor,
    advance: Advance,
) -> Iterator[SecondPass]:
    """Make the first pass, and give the second pass. Their scratch files last for the context."""
    params = run_settings.params.landscape
    with _square_readers(heights, terrain, map_index.squares, params) as reader_around:
        tasks = (
            FirstPassTask(square, reader_around(square), params, map_index.around(square))
            for square in map_index.squares
        )
        with closing(executor.results(lambda _: tasks)) as results:
            first_pass = FirstPass(
                map_index,
                _count_progress(results, advance),
                ground_name=(terrain or heights).name,
                step=params.step * MM_PER_METRE,
            )
        with closing(first_pass):
            yield SecondPass(
                map_index=map_index,
                first_pass=first_pass,
                heights=heights,
                terrain=terrain,
                reader_around=reader_around,
                run_settings=run_settings,
                executor=executor,
            )


def _count_progress(
    results: Iterable[FirstPassResult], advance: Advance
) -> Iterator[FirstPassResult]:
    for result in results:
        advance(1)
        yield result


@contextmanager
def _square_readers(
    heights: HeightSource,
    terrain: HeightSource | None,
    squares: list[Bounds],
    params: LandscapeParams,
) -> Iterator[Callable[[Bounds], SquareReader]]:
    """Prepare the heights for reading, and give a function that returns a square's reader."""
    spacings = [_point_spacing(source) for source in (heights, terrain) if source]
    cell = MM_PER_METRE * max(MIN_LANDSCAPE_CELL, *spacings)
    margin = influence_radius(params, cell)

    def window_in_metres(bounds: Bounds) -> Bounds:
        return scale_bounds(expand_bounds(bounds, margin), 1 / MM_PER_METRE)

    with ExitStack() as stack:
        whole_area = window_in_metres(enclosing_bounds(squares))
        heights = stack.enter_context(prepared_for_survey(heights, whole_area))
        if terrain:
            terrain = stack.enter_context(prepared_for_survey(terrain, whole_area))

        def reader_around(square: Bounds) -> SquareReader:
            window = window_in_metres(square)
            return SquareReader(
                heights=heights.reader(window),
                terrain=terrain.reader(window) if terrain else None,
                cell=cell,
            )

        yield reader_around


def _point_spacing(source: HeightSource) -> float:
    """Return the distance in metres between the cells of a raster or the points of a cloud."""
    if isinstance(source.data, Grid):
        return source.data.cell
    if isinstance(source.data, RasterFiles):
        return source.data.frame.cell
    return cell_size_for_density(source.data.density)


def _write_one_file(
    second_pass: SecondPass, target: OutputTarget, settings: WriterSettings, advance: Advance
) -> Summary:
    """Write all squares as one tile."""
    whole_map = Tile("", range(len(second_pass.map_index.squares)))
    with closing(_encode_tiles(second_pass, target, advance, [whole_map])) as encoded_tiles:
        return store_file(next(encoded_tiles), target, settings)


def _encode_tiles(
    second_pass: SecondPass, target: OutputTarget, advance: Advance, tiles: list[Tile]
) -> Generator[Iterator[EncodedBuilding], None, None]:
    """Yield the objects of each tile in the output's format."""
    # The squares of all other tiles were finished by an earlier run.
    advance(len(second_pass.map_index.squares) - sum(len(tile.places) for tile in tiles))
    with closing(second_pass.objects(tiles, advance)) as objects_by_tile:
        for objects in objects_by_tile:
            yield map(target.format.encode, objects)
