"""Tables of galaxies as people, spreadsheets, VizieR and astropy write them."""

import math

import pytest
from astropy import units
from astropy.table import Table

import cwcore
from cwcore.readers.catalogue.rows import read_catalogue
from tests.support import oracle, reference

GALAXY = {"name": "A", "ra": 150.5, "dec": -20.25, "distance": 1250, "period": 2 * oracle.YEAR}
PLAIN = "name,ra,dec,distance,period\n"


def read(tmp_path, text, suffix="txt"):
    (path := tmp_path / f"galaxies.{suffix}").write_text(text, encoding="utf-8")
    return [{k: x for k, x in row.items() if k != "line"} for row in read_catalogue(path).rows]


@pytest.mark.parametrize(
    "text",
    [
        f"{PLAIN}A,150.5,-20.25,1250,730.5",
        f'A title, and more\n\n# a remark\n{PLAIN},,,,\nA,150.5,−20.25,"1,250",730.5\n',
        "Name;RA;Dec;Dist (GPC);P [years]\nA;150,5;-20,25;1,250;2",
        "name;ra;dec;distance;period\nA;150,5;-20,25;1.250,0;730,5",
        "# name ra (deg) dec d_l period_yr\nA  150.5 -20.25 1.25d3 2",
        "| name | ra | dec | dist/Gpc | period (h) |\n"
        "|---|---|---|---|---|\n|A|150.5|-20.25|1.25|17532|",
        "Name\tRAJ2000\t_RAJ2000\tDEJ2000\tDist\tPer\n"
        "\tdeg\tdeg\tdeg\tGpc\tyr\n--\t--\nA\t150.5\t0\t-20.25\t1.25\t2",
        f"Name\tRA\tDE\tDist\tPer\n\t\t\t[Mpc]\tyr\n--\t--\nA\t150.5\t-20.25\t{math.log10(1250)}\t2",
        "name;ra;dec;distance;period;arxiv\nA;150,500;-20,250;1250;730,5;2101.12345",
        'name,ra,dec,distance,period,refs\nA,150.500,-20.250,1250,730.500,"1,2"',
        f"# ra and dec are in degrees\n{PLAIN}# a, b\nA,1.505e+02,-2.025e+01,1.25e+03,7.305e+02",
        f"# {PLAIN}#,deg,deg,Gpc,yr\nA,150.5,-20.25,1.25,2",
        f"name,RA(J2000) [deg],Dec (J2000),log10(dist) [Gpc],P\nA,150.5,-20.25,"
        f"{math.log10(1.25)},730.5",
        'name,ra,dec,notes,distance,period\nA,150.5,-20.25,"two\n""lines"" here",1250,730.5',
        "name,ra,dec,dist,period\n,[deg],[deg],[Gpc],[yr]\nA,150.5,-20.25,1.25,2",
        f"name,ra (h),dec,log10(dist/Gpc),logP_yr\nA,{150.5 / 15},-20.25,"
        f"{math.log10(1.25)},{math.log10(2)}",
    ],
)
def test_one_galaxy_in_many_layouts(tmp_path, text):
    assert read(tmp_path, text) == [pytest.approx(GALAXY)]


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "tbl"])
def test_astropys_tables(tmp_path, suffix):
    columns = {"Name": ["A", "007"], "RA": [150.5, 1], "Dec": [-20.25, 2], "dist": [1.25, 1]}
    table = Table(
        columns | {"period": [2.0, 3]}, units={"RA": "deg", "dist": "Gpc", "period": "yr"}
    )
    kind = {"vot": "votable", "tbl": "ascii.ipac"}.get(suffix)
    table.write(path := tmp_path / f"galaxies.{suffix}", format=kind)
    first, second = read_catalogue(path).rows
    assert first == pytest.approx(GALAXY | {"line": first["line"]})
    assert second["name"] == "007"


def test_a_logarithmic_unit_and_a_masked_cell(tmp_path):
    table = Table({"ra": [1.0, 2], "dec": [1.0, 2], "dist": [3.0, 2]}, masked=True)
    table["dist"].unit, table["dist"].mask = units.dex(units.kpc), [False, True]
    table.write(path := tmp_path / "galaxies.ecsv")
    assert [row.get("distance") for row in read_catalogue(path).rows] == [1, None]


def test_an_empty_cell_keeps_its_place(tmp_path):
    for text in (
        (PLAIN + ",1,2,3,4").replace(",", "\t"),
        "|name|ra|dec|distance|period|\n||1|2|3|4|",
    ):
        assert read(tmp_path, text) == [
            {"ra": 1, "dec": 2, "distance": 3, "period": 4 * oracle.DAY}
        ]
    assert "which is missing" in read(tmp_path, PLAIN.replace(",", " ") + "1 2 3 4")[0]["fault"]


def test_a_first_row_is_not_taken_for_units(tmp_path):
    assert read(tmp_path, "ra,dec,fgw,z\n12h30m49s,+12d23m28s,1e-8,--")[0]["fgw"] == 1e-8


def test_z_may_be_a_magnitude(tmp_path):
    for text in "ra,dec,g,r,z,zspec\n1,2,15,15,15,0.3", "ra,dec,z (mag),redshift\n1,2,15,0.3":
        assert read(tmp_path, text)[0]["redshift"] == 0.3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ra,dec,g,r,z\n1,2,15,15,15", "column z may be a magnitude"),
        ("ra,dec,z,zspec\n1,2,0.2,0.3", "z, zspec each give the redshift"),
        (f'{PLAIN}A,150,-20,"1,250",730', "line 2, column 'distance': '1,250' may have"),
        ("ra;dec;distance\n150,5;-20;1.250", "column 'distance': '1.250' stands among"),
        ("ra,dec,distance (km/s)\n1,2,3", "'distance \\(km/s\\)' is in 'km/s'"),
        ("ra,dec,dist (Mpc)\ndeg,deg,Gpc\n1,2,3", "both Mpc and Gpc"),
        ("ra (B1950),dec\n1,2", "is in 'B1950'"),
        ("ra (deg),dec\n13:05:36,2", "may be hours"),
        ("ra,dec,log10_freq,freq_err\n1,2,-8,0.1", "'freq_err' may be the error of a logarithm"),
        ("ra,dec,log_dist\n1,2,1250", "too large for a logarithm"),
        (f'{PLAIN}"A,1,2,3,4\nB,1,2,3,4', "cannot read"),
        (PLAIN, "no rows"),
        ("1,2,3", "no line of headings"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, words):
    with pytest.raises(cwcore.InputError, match=words):
        read(tmp_path, text)


@pytest.mark.needs("shared")
def test_the_known_misreads_and_nanogravs_list():
    from cwcore.signals.sky import from_equatorial

    def galaxy(path):
        (row,) = read_catalogue(path).rows
        fgw = row.get("fgw") or 2 / row["period"]
        return [
            *from_equatorial(row["ra"], row["dec"]),
            1e9 * fgw,
            row.get("distance", row.get("redshift")),
        ]

    for folder in (reference.ROOT / "cases" / "catalogues").iterdir():
        for path in set(folder.iterdir()) - {plain := folder / "equivalent.csv"}:
            expected = galaxy(plain)
            if (folder.name, path.name) == ("vizier-tsv", "galaxies.tsv"):
                expected[-1] = 0.278  # it gives the redshift in place of the distance
            assert galaxy(path) == pytest.approx(expected, rel=1e-5), path
    rows = read_catalogue(reference.ROOT / "data/catalogues/all_targets_info.csv").rows
    assert len(rows) == 127
    assert [row["name"] for row in rows if not {"fgw", "distance"} <= set(row)] == ["NGC_3115"]
