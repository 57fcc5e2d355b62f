"""What passes through `refine`, and what is told of the rest."""

import copy
import json
import re

import numpy as np
import pytest

import dsmbuild
from dsmbuild.refine.reasons import KEPT_CAVITY, KEPT_DAMAGED
from tests.refine import roofs, surveys

APP = 'xmlns:app="http://www.opengis.net/citygml/appearance/2.0"'


@pytest.fixture(scope="module")
def houses(town):
    spoilt = roofs.models(town, roofs.each_face_tilted)
    return [house for house in spoilt if house.id in ("flat-1", "hip-1")]


@pytest.fixture(scope="module")
def cloud(town, tmp_path_factory):
    xyz, classes = town.scan()
    return surveys.write_cloud(xyz[classes == 6], tmp_path_factory.mktemp("roofs") / "roofs.las")


@pytest.fixture
def document(houses, tmp_path):
    dsmbuild.write(houses, tmp_path / "made.city.json")
    return json.loads((tmp_path / "made.city.json").read_text())


@pytest.fixture
def gml(houses, tmp_path):
    dsmbuild.write(houses, tmp_path / "made.gml")
    return (tmp_path / "made.gml").read_text()


@pytest.fixture
def refine(cloud, tmp_path):
    """A function that refines a JSON document or a text.

    It returns the copy's text, and the reason for keeping each building.
    """

    def run(model):
        text = model if isinstance(model, str) else json.dumps(model)
        old = tmp_path / ("old.gml" if text[0] == "<" else "old.city.json")
        old.write_text(text, "utf-8")
        new = tmp_path / "new" / old.name
        new.parent.mkdir()
        refinements = dsmbuild.refine_model(old, cloud, new)
        return new.read_text("utf-8"), [refinement.reason for refinement in refinements]

    return run


def solid(document, name="hip-1"):
    return document["CityObjects"][name]["geometry"][1]


def solid_corners(document):
    """Return the coordinates of the outer rings of the hipped house, face by face."""
    (shell,) = solid(document)["boundaries"]
    return [document["vertices"][vertex] for face in shell for vertex in face[0]]


def textured(gml, targets):
    """Return a CityGML text with a texture on some targets."""
    image = "<app:imageURI>a.png</app:imageURI>"
    texture = f"<app:ParameterizedTexture>{image}{targets}</app:ParameterizedTexture>"
    member = (
        f"<app:Appearance><app:surfaceDataMember>{texture}</app:surfaceDataMember></app:Appearance>"
    )
    return gml.replace(
        "</core:CityModel>",
        f"<app:appearanceMember {APP}>{member}</app:appearanceMember></core:CityModel>",
    )


def test_only_geometries_are_renumbered_whatever_the_ids_and_attributes(document, refine, tmp_path):
    house = document["CityObjects"]["material"] = document["CityObjects"].pop("hip-1")
    house["attributes"] = {"plot": {"type": "garden", "boundaries": [30, 20]}}
    text, reasons = refine(document)
    assert json.loads(text)["CityObjects"]["material"]["attributes"] == house["attributes"]
    assert reasons == [None, None]
    assert not any(surveys.faults(tmp_path / "new" / "old.city.json"))


def test_numbers_and_text_stay_as_they_are_written(document, refine):
    document["CityObjects"]["hip-1"]["attributes"] = {"a": "?"}
    document["metadata"]["geographicalExtent"] = "!"
    odd = r'[1e999,0.10,12345678901234567890.123,"Zürich 北京","\ud800"]'
    text, _ = refine(json.dumps(document).replace('"?"', odd).replace('"!"', "[0,0,0.00,1,1,1.00]"))
    assert odd in text
    assert "[0,0,0.00,1,1," in text
    assert json.loads(text)["metadata"]["geographicalExtent"][5] > 5


@pytest.mark.parametrize("more", [{}, {"id": "roof"}])
def test_surface_of_several_planes_does_not_get_the_slope_of_one(document, refine, caplog, more):
    semantics = solid(document)["semantics"]
    semantics["surfaces"][2:] = [{"type": "RoofSurface", "azimuth": 1} | more]
    semantics["values"] = [[min(index, 2) for index in semantics["values"][0]]]
    surfaces = solid(json.loads(refine(document)[0]))["semantics"]["surfaces"]
    azimuths = sorted(surface["azimuth"] for surface in surfaces[2:])
    if more:
        assert azimuths == [1]
    else:
        assert np.diff(azimuths) == pytest.approx([90] * 3, abs=2)
    assert ("'azimuth'" in caplog.text) == bool(more)


def test_typed_surface_of_several_planes_keeps_its_azimuth_with_a_notice(gml, refine, caplog):
    between_roofs = (
        "</gml:MultiSurface></bldg:lod2MultiSurface></bldg:RoofSurface></bldg:boundedBy>"
        "<bldg:boundedBy><bldg:RoofSurface>.*?<gml:MultiSurface>"
    )
    text, _ = refine(re.sub(between_roofs, "", gml))
    assert text.count("<bldg:RoofSurface>") == 2
    assert "'azimuth'" in caplog.text


def test_vanished_faces_take_their_surfaces_along_and_relatives_stay_related(document, refine):
    semantics = solid(document)["semantics"]
    surfaces = [
        {"type": semantics["surfaces"][index]["type"], "id": face}
        for face, index in enumerate(semantics["values"][0])
    ]
    surfaces[-2]["children"] = [len(surfaces) - 1]
    surfaces[-1]["parent"] = len(surfaces) - 2
    semantics |= {"surfaces": surfaces, "values": [list(range(len(surfaces)))]}
    new = solid(json.loads(refine(document)[0]))["semantics"]
    assert sorted(new["values"][0]) == list(range(9))
    assert len(new["surfaces"]) == 9
    assert new["surfaces"][7]["children"] == [8]
    assert new["surfaces"][8]["parent"] == 7


def test_copy_of_a_solid_as_loose_surfaces_changes_with_it(document, refine):
    loose = {
        "type": "MultiSurface",
        "lod": "2.2",
        "boundaries": copy.deepcopy(solid(document)["boundaries"][0]),
    }
    document["CityObjects"]["hip-1"]["geometry"].append(loose)
    new = json.loads(refine(document)[0])
    faces = new["CityObjects"]["hip-1"]["geometry"][2]["boundaries"]
    assert len(faces) == 9
    assert solid(new)["boundaries"] == [faces]


def test_damaged_material_keeps_its_building_and_stops_nothing(document, refine):
    solid(document)["material"] = {"summer": None}
    text, (flat, hip) = refine(document)
    assert flat is None
    assert hip.startswith(KEPT_DAMAGED)
    assert solid_corners(json.loads(text)) == solid_corners(document)


@pytest.mark.parametrize(
    ("place", "addition", "reason"),
    [
        (
            "</gml:Solid>",
            "<gml:interior><gml:CompositeSurface/></gml:interior></gml:Solid>",
            KEPT_CAVITY,
        ),
        (
            "</bldg:lod2Solid>",
            '</bldg:lod2Solid><bldg:lod2MultiSurface xlink:href="#nothing"/>',
            KEPT_DAMAGED,
        ),
    ],
)
def test_cavity_or_broken_link_keeps_its_building_in_citygml(gml, refine, place, addition, reason):
    old = gml.replace(place, addition, 1)
    text, (flat, hip) = refine(old)
    assert flat.startswith(reason)
    assert hip is None
    assert old.splitlines()[3] == text.splitlines()[3]


def test_texture_over_a_whole_solid_stays_only_on_the_faces_that_do(gml, refine, caplog, tmp_path):
    gml = re.sub(
        r'gml:id="(flat-1_[^"]*)"><gml:exterior><gml:LinearRing', r'\g<0> gml:id="\1r"', gml
    )
    gml = gml.replace("<gml:CompositeSurface>", '<gml:CompositeSurface gml:id="shell">', 1)
    rings = re.findall('LinearRing gml:id="([^"]*)"', gml)
    corners = "".join(
        f'<app:textureCoordinates ring="#{ring}">0 0</app:textureCoordinates>' for ring in rings
    )
    (tmp_path / "a.png").touch()
    coordinates = f"<app:TexCoordList>{corners}</app:TexCoordList>"
    text, _ = refine(textured(gml, f'<app:target uri="#shell">{coordinates}</app:target>'))
    # Only the floor keeps its texture.
    assert re.findall(' ring="#([^"]*)"', text) == rings[:1]
    assert "5 changed faces lose their texture" in caplog.text
    assert "1 images" in caplog.text


def test_installations_and_images_that_stay_behind_are_told(document, refine, caplog, tmp_path):
    document["CityObjects"]["chimney"] = {"type": "BuildingInstallation", "parents": ["hip-1"]}
    document["appearance"] = {"textures": [{"image": "a.png"}, {"image": str(tmp_path / "a.png")}]}
    (tmp_path / "a.png").touch()
    refine(document)
    assert "1 installations" in caplog.text
    assert "1 images" in caplog.text


def test_folder_of_an_earlier_run_is_replaced_by_a_copy_that_can_be_read(
    houses, gml, cloud, tmp_path
):
    dsmbuild.write(houses, f"{tmp_path}/tiles/")
    bare = tmp_path / "standard input"
    bare.write_text(gml)
    dsmbuild.refine_model(bare, cloud, tmp_path / "tiles", overwrite=True)
    assert [path.name for path in (tmp_path / "tiles").iterdir()] == ["standard input.gml"]


def test_report_cannot_replace_a_tile(cli, gml, cloud, tmp_path):
    (tmp_path / "out").mkdir()
    result = cli(
        "refine", "made.gml", cloud, "-o", "out/", "--report", "out/made.gml", "--overwrite"
    )
    assert result.exit_code == 1
    assert "output folder" in result.stderr
