"""The BAG and the BGT."""

import io
import os
import zipfile

import numpy as np
import pytest
import shapely

from tests.io.inputs.twins import IDS, OUTLINES, assert_identical, refusal, run, vector
from tests.support import AREA

NUMBERS = [f"0503100000{k:06}" for k in range(len(IDS))]
GONE = (
    "Pand gesloopt",
    "Niet gerealiseerd pand",
    "Bouwvergunning verleend",
    "Pand ten onrechte opgevoerd",
)


def polygon(outline, attributes=""):
    rings = [" ".join(map(str, np.ravel(ring.coords))) for ring in shapely.get_rings(outline)]
    parts = (
        f"<gml:{side}><gml:LinearRing>"
        f'<gml:posList srsDimension="2">{ring}</gml:posList>'
        f"</gml:LinearRing></gml:{side}>"
        for side, ring in zip(["exterior", "interior"], rings)
    )
    return f"<gml:Polygon {attributes}>{''.join(parts)}</gml:Polygon>"


def extract(rows):
    """Return one file of a BAG 2.0 extract.

    Each row has a number, an outline, a status, and whether the row is historic.
    """
    end = "<Historie:eindGeldigheid>2015-06-23</Historie:eindGeldigheid>"
    place = 'srsName="urn:ogc:def:crs:EPSG::28992"'
    objects = "".join(
        "<sl:stand><sl-bag-extract:bagObject><Objecten:Pand>"
        f'<Objecten:identificatie domein="NL.IMBAG.Pand">{number}</Objecten:identificatie>'
        f"<Objecten:geometrie>{polygon(outline, place)}</Objecten:geometrie>"
        f"<Objecten:status>{status}</Objecten:status>"
        f"<Objecten:voorkomen><Historie:Voorkomen>{end if is_historic else ''}"
        "</Historie:Voorkomen></Objecten:voorkomen>"
        "</Objecten:Pand></sl-bag-extract:bagObject></sl:stand>"
        for number, outline, status, is_historic in rows
    )
    schemas = "http://www.kadaster.nl/schemas"
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sl-bag-extract:bagStand xmlns:Objecten="o" xmlns:Historie="h"'
        ' xmlns:gml="http://www.opengis.net/gml/3.2"'
        f' xmlns:sl="{schemas}/standlevering-generiek/1.0"'
        f' xmlns:sl-bag-extract="{schemas}/lvbag/extract-deelbestand-lvc/v20200601">'
        "<sl:standBestand><sl:inhoud>"
        "<sl:objectTypen><sl:objectType>PND</sl:objectType></sl:objectTypen>"
        f"</sl:inhoud>{objects}</sl:standBestand></sl-bag-extract:bagStand>"
    )


def archive(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as out:
        for name, content in files.items():
            out.writestr(name, content)
    return data.getvalue()


@pytest.fixture(params=["zip", "zip of zips", "folder"])
def bag(request, tmp_path):
    current = [
        (number, outline, "Pand in gebruik", False) for number, outline in zip(NUMBERS, OUTLINES)
    ]
    historic = [
        (number, outline.buffer(-1), "Bouw gestart", True) for number, outline, _, _ in current[:5]
    ]
    gone = [(f"050310000099000{k}", OUTLINES[k], status, False) for k, status in enumerate(GONE)]
    files = {
        f"0503PND15092020-00000{k}.xml": extract(rows)
        for k, rows in enumerate([historic + current[:9], current[9:] + gone])
    }
    if request.param == "folder":
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        return tmp_path
    inner = archive(files)
    outer = archive({"0503VBO15092020.zip": archive({}), "0503PND15092020.zip": inner})
    (tmp_path / "bag.zip").write_bytes(inner if request.param == "zip" else outer)
    return tmp_path / "bag.zip"


def by_name(found):
    return {
        IDS[NUMBERS.index(name.removeprefix("NL.IMBAG.Pand."))]: building
        for name, building in found.items()
    }


def test_bag_extract_gives_the_buildings_that_stand_and_counts_the_rest(bag, buildings, caplog):
    found = by_name(run(AREA, bag))
    assert_identical(found, buildings)
    assert found["hip-1"].attributes["source_status"] == "Pand in gebruik"
    counts = "5 historic, 1 demolished, 1 never built, 1 only permitted, 1 entered by mistake"
    assert f"9 BAG or BGT rows are left out ({counts})" in caplog.text
    assert "feature number" not in caplog.text


def test_inactive_rows_are_kept_on_request(bag):
    assert len(run(AREA, bag, keep_inactive=True)) == 29
    assert "--keep-inactive" in refusal(AREA, bag, where="status = 'Pand gesloopt'")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "kind"), [("a.gpkg", np.int64), ("a.gpkg", float), ("a.shp", float), ("a.gpkg", str)]
)
def test_bag_number_that_lost_its_zero_gets_it_back(tmp_path, name, kind):
    column = np.array(
        [kind(int(number)) for number in NUMBERS[:3]], object if kind is str else kind
    )
    ends = ["", "2299-12-31 00:00:00", "2015-06-23"]
    path = vector(
        tmp_path / name, OUTLINES[:3], {"identificatie": column, "einddatumtijdvakgeldigheid": ends}
    )
    found = run(AREA, path)
    assert sorted(found) == NUMBERS[:2]
    assert NUMBERS[0] in found[NUMBERS[0]].attributes.values()


def test_bgt_gives_its_outlines_and_not_its_labels(tmp_path, buildings, caplog):
    label = (
        "<label><Label><plaats><gml:Point><gml:pos>{} {}</gml:pos></gml:Point></plaats>"
        "</Label></label>"
    )
    rows = [
        (f"old-{IDS[0]}", OUTLINES[0], "<eindRegistratie>2018-12-05T11:01:21</eindRegistratie>")
    ]
    rows += [
        (name, outline, label.format(*outline.centroid.coords[0]))
        for name, outline in zip(IDS, OUTLINES)
    ]
    parts = "".join(
        f'<cityObjectMember><BuildingPart gml:id="{name}"><bgt-status>bestaand</bgt-status>'
        f"<geometrie2dGrondvlak>{polygon(outline)}</geometrie2dGrondvlak>{more}"
        "</BuildingPart></cityObjectMember>"
        for name, outline, more in rows
    )
    # A copy of the first member is damaged by one coordinate too many.
    first, end_tag, _ = parts.partition("</cityObjectMember>")
    parts += first.replace('="2">', '="2">7 ') + end_tag
    (tmp_path / "a.gml").write_text(
        '<?xml version="1.0"?>'
        f'<CityModel xmlns:gml="http://www.opengis.net/gml">{parts}</CityModel>'
    )
    assert_identical(run(AREA, tmp_path / "a.gml"), buildings)
    assert os.listdir(tmp_path) == ["a.gml"]
    assert "1 features are damaged" in caplog.text
