"""The many ways in which CityGML says one thing."""

import pytest

import dsmbuild
from dsmbuild.model import Units

MODEL = (
    '<CityModel xmlns="http://www.opengis.net/citygml/2.0" '
    'xmlns:b="http://www.opengis.net/citygml/building/2.0" '
    'xmlns:g="http://www.opengis.net/gml" xmlns:xlink="http://www.w3.org/1999/xlink">'
    '<g:boundedBy><g:Envelope srsName="{}"/></g:boundedBy>{}</CityModel>'
)
KINDS = ["GroundSurface", "RoofSurface", *["WallSurface"] * 4]


def tags(names, *content):
    """Return the content within these elements, each nested in the one before."""
    opening = "".join(f"<{name}>" for name in names.split())
    closing = "".join(f"</{name}>" for name in reversed(names.split()))
    return opening + "".join(content) + closing


def cube(x=85_000, y=445_000, side=10):
    """Return the six faces of a box that is 5 m high, in the order of `KINDS`."""
    plan = [(x, y), (x + side, y), (x + side, y + side), (x, y + side)]
    floor = [f"{east} {north} 0" for east, north in plan]
    roof = [f"{east} {north} 5" for east, north in plan]
    corners = floor + roof
    rings = (
        " ".join(corners[int(digit)] for digit in ring)
        for ring in ("03210", "45674", "01540", "12651", "23762", "30473")
    )
    return [
        tags("g:surfaceMember g:Polygon g:exterior g:LinearRing g:posList", ring) for ring in rings
    ]


def solid(faces):
    return tags("b:lod2Solid g:Solid g:exterior g:CompositeSurface", *faces)


def building(*content):
    return tags("cityObjectMember b:Building", *content)


@pytest.fixture
def read(tmp_path):
    def run(members, crs="EPSG:28992"):
        (tmp_path / "a.gml").write_text(MODEL.format(crs, members))
        return list(dsmbuild.read(tmp_path / "a.gml"))

    return run


@pytest.mark.parametrize(
    "own",
    [solid(cube()), tags("b:lod2MultiSurface g:MultiSurface", *cube())],
    ids=["solid", "loose"],
)
def test_typed_copies_of_faces_give_their_types_and_no_more_faces(read, own):
    copies = (
        tags(f"b:boundedBy b:{kind} b:lod2MultiSurface g:MultiSurface", face)
        for kind, face in zip(KINDS, cube())
    )
    assert [face.kind for face in read(building(own, *copies))[0].faces()] == KINDS


@pytest.mark.parametrize("corner", [(3_500_000, 5_400_000), (5_400_000, 3_500_000)])
def test_axes_are_in_the_order_that_puts_the_model_where_its_crs_is(read, corner):
    (found,) = read(building(solid(cube(*corner))), "urn:ogc:def:crs:EPSG::31467")
    assert found.outline[0].bounds[:2] == (3_500_000, 5_400_000)


def test_order_of_axes_that_cannot_be_told_gets_a_notice(read, caplog):
    read(building(solid(cube(500_000, 400_000))), "urn:ogc:def:crs:EPSG::2180")
    assert "northing first" in caplog.text


def test_compound_crs_gives_the_unit_of_height(read):
    (found,) = read(building(solid(cube())), "urn:ogc:def:crs,crs:EPSG::2263,crs:EPSG::5703")
    assert (found.crs, found.units) == ("EPSG:2263", Units(1200 / 3937, 1))


def test_german_name_of_a_crs_is_known_and_an_unknown_one_gets_a_notice(read, caplog):
    model = building(solid(cube(4_468_000, 5_333_000)))
    assert read(model, "urn:adv:crs:DE_DHDN_3GK4*DE_DHHN92_NH")[0].crs == "EPSG:31468"
    assert not caplog.text
    assert read(model, "urn:town:grid")[0].crs is None
    assert "'urn:town:grid' is not known" in caplog.text


def test_repeated_attribute_is_a_list(read):
    (found,) = read(building(tags("b:function", "1000"), tags("b:function", "2000"), solid(cube())))
    assert found.attributes == {"function": ["1000", "2000"]}


def test_roof_edge_is_the_outline_if_there_is_no_footprint(read):
    edge = tags("b:lod0RoofEdge g:MultiSurface", cube(side=12)[1])
    footprint = tags("b:lod0FootPrint g:MultiSurface", cube()[0])
    houses = read(building(edge) + building(footprint, edge))
    assert [house.outline[0].area for house in houses] == [144, 100]


def test_buildings_that_vanish_on_the_grid_are_counted(read, caplog):
    read(building(solid(cube(4.3, 52, 1e-4))), crs="")
    assert "1 of 1 buildings have no surfaces" in caplog.text
    assert "degrees" in caplog.text


def test_face_may_be_that_of_another_member(read):
    floor, *others = cube()
    owner = building(solid([floor.replace("<g:Polygon>", '<g:Polygon g:id="floor">'), *others]))
    borrower = building(solid(['<g:surfaceMember xlink:href="#floor"/>', *others]))
    assert [len(house.faces()) for house in read(borrower + owner + borrower)] == [6, 6, 6]


def test_members_may_share_one_element(read):
    assert len(read(tags("g:featureMembers", tags("b:Building", solid(cube())) * 2))) == 2


def test_empty_ring_is_left_out(read):
    empty = tags("g:surfaceMember g:Polygon g:exterior g:LinearRing")
    assert len(read(building(solid([*cube(), empty])))[0].faces()) == 6
