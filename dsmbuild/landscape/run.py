"""A whole landscape: open the inputs, survey all squares, and then lift and store them.

The squares are fixed on the map, so the surface is the same for any tiles and any number of processes.
"""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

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
from dsmbuild.landscape.first_pass import Groundwork
from dsmbuild.landscape.heights import reach
from dsmbuild.landscape.map_index import Atlas
from dsmbuild.landscape.objects import MM
from dsmbuild.landscape.scheme import read_scheme
from dsmbuild.landscape.second_pass import Works
from dsmbuild.landscape.tasks import Sight, Surveying
from dsmbuild.landscape.topography import open_topography
from dsmbuild.model import Bounds, Grid, enclosing, grown, scaled
from dsmbuild.params import Params
from dsmbuild.reconstruction.resume import require_unchanged, settings_record
from dsmbuild.reconstruction.run import parse_lods
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.survey.survey import prepared_for_survey
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Advance, Progress, progress_counter
from dsmbuild.tiling.store import Summary, store_file, store_folder
from dsmbuild.tiling.tiles import TILE_SIZE, Tile

FORMATS = ("CityJSON", "CityJSONSeq", "GLB", "OBJ", "PLY", "STL")
FINEST = 0.5  # m between the points that are used, as the paper's 3 to the m²


def build_landscape(
    heights: HeightsLike, topography: AnyPath, output: AnyPath, *, scheme: AnyPath | None = None,
    dtm: HeightsLike | None = None, lod: str | Iterable[str] = "1.2", bbox: Bounds | None = None,
    crs: str | None = None, params: Params | None = None, jobs: int | None = 1, scheduler: str | None = None,
    tile_size: int | None = None, z_unit: str | None = None, building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None, ignore_classes: Iterable[int] | None = None,
    encoding: str | None = None, keep_inactive: bool = False, format: str | None = None, overwrite: bool = False,
    resume: bool = False, isolate: bool = False,
    progress: Progress | None = None,
) -> Summary:  # fmt: skip
    """Lift a topographic map to one continuous surface with buildings on it, and write that to a file or a folder.

    `heights` are a classified cloud, or a DSM with a `dtm`. `scheme` is a TOML file with the classes of layers that are
    not the BGT's or TOP10NL's. The other options are those of `reconstruct` and `Buildings.write`.
    The summary counts all objects, and not only the buildings.
    """
    lods, params, executor = (
        parse_lods(lod),
        params or Params(),
        Executor.of(jobs, scheduler, isolate),
    )
    if tile_size is not None and tile_size < 1:
        raise ParameterError(f"tile_size must be 1 or more, not {tile_size}")
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    source, path, scheme = (
        open_heights(heights, classes),
        os.fspath(topography),
        os.fspath(scheme or ""),
    )
    if dtm is None and not source.is_cloud:
        raise InputError(
            f"{source.name}: a DSM does not say what is ground; add --dtm, which dsmbuild ground can make"
        )
    themes = open_topography(path, read_scheme(scheme) if scheme else None, encoding)
    source, its_crs = resolve_crs(
        source, next((each.layer.crs for each in themes if each.layer.crs), None), path, crs
    )
    source = convert_to_metres(source, z_unit)
    bbox = source.on_map(bbox)
    terrain = None if dtm is None else open_terrain(dtm, source)
    inputs = [*source.paths, *(terrain.paths if terrain else ()), *_files_of(path), scheme]
    target = _for_landscape(check_target(os.fspath(output), format, overwrite, resume, inputs))
    if scheduler:
        source, terrain = source.absolute(), terrain and terrain.absolute()
    name = output_crs_name(source.crs, source.units.z)
    run_settings = RunSettings(lods, params, crs=name, units=source.units)

    with ExitStack() as stack:
        atlas = stack.enter_context(closing(Atlas(themes, its_crs, source, bbox, keep_inactive)))
        if (
            folder := stack.enter_context(closing(TileFolder(target.path)))
            if target.is_folder
            else None
        ):
            earlier = folder.made_from if resume and folder.made_from else {}
            tile_size = tile_size or earlier.get("tile_size") or TILE_SIZE
            record = settings_record(
                source, terrain, run_settings, target.format, WriterSettings(), tile_size
            )
            record["topography"] = atlas.digest.hexdigest()
            if earlier:
                require_unchanged(record, earlier, target.path)
        advance = progress_counter(2 * len(atlas.squares), progress)
        works = _surveyed(atlas, source, terrain, run_settings, executor, advance, stack)
        encoded = partial(_encoded, works, target, advance)
        if folder:
            return store_folder(
                folder, record, works.tiles(tile_size or TILE_SIZE), encoded, name, target
            )
        whole = stack.enter_context(closing(encoded([Tile("", range(len(atlas.squares)))])))
        return store_file(next(whole), target, WriterSettings())


def _files_of(topography: str) -> list[str]:
    """A folder of shapefiles is one map."""
    if os.path.isdir(topography):
        names = (name for name in os.listdir(topography) if name.lower().endswith(".shp"))
        return [
            topography,
            *(each for name in names for each in with_sidecars(os.path.join(topography, name))),
        ]
    return with_sidecars(topography)


def _for_landscape(target: OutputTarget) -> OutputTarget:
    if target.format.name not in FORMATS:
        raise OutputError(
            f"{target.path}: a landscape cannot be {target.format.name}; choose from {', '.join(FORMATS)}"
        )
    is_obj = target.format.name == "OBJ"
    return (
        target._replace(format=target.format._replace(writer="write_coloured_obj"))
        if is_obj
        else target
    )


def _surveyed(
    atlas: Atlas, heights: HeightSource, terrain: HeightSource | None, run_settings: RunSettings, executor: Executor, advance: Advance,
    stack: ExitStack,
) -> Works:  # fmt: skip
    sources, params = [each for each in (heights, terrain) if each], run_settings.params.landscape
    cell = MM * max(FINEST, *map(_spacing, sources))
    rim = reach(params, cell)
    wanted = scaled(grown(enclosing(atlas.squares), rim), 1 / MM)
    prepared_sources = [stack.enter_context(prepared_for_survey(each, wanted)) for each in sources]

    def sight(square: Bounds) -> Sight:
        surface, *dtm = (
            prepared.reader(scaled(grown(square, rim), 1 / MM)) for prepared in prepared_sources
        )
        return Sight(surface, dtm[0] if dtm else None, cell)

    def counted(findings: Any) -> Any:
        advance(1)
        return findings

    batches = (
        Surveying(square, sight(square), params, atlas.around(square)) for square in atlas.squares
    )
    with closing(executor.results(lambda _: batches)) as findings:
        groundwork = Groundwork(atlas, map(counted, findings), sources[-1].name, params.step * MM)
    return Works(
        atlas,
        stack.enter_context(closing(groundwork)),
        heights,
        terrain,
        sight,
        run_settings,
        executor,
    )


def _spacing(source: HeightSource) -> float:
    if isinstance(data := source.data, Grid | RasterFiles):
        return (data if isinstance(data, Grid) else data.frame).cell
    return cell_size_for_density(data.density)


def _encoded(
    works: Works, target: OutputTarget, advance: Advance, tiles: list[Tile]
) -> Generator[Iterator[EncodedBuilding], None, None]:
    advance(len(works.atlas.squares) - sum(len(tile.places) for tile in tiles))
    with closing(works.objects(tiles, advance)) as objects:
        yield from (map(target.format.encode, its) for its in objects)
