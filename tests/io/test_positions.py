"""Parsing of positions files in the layouts that editors and spreadsheets produce."""

import pytest
from gnuradio.mskai.io.positions import read_positions

POSITIONS = [(0, 0.25), (0.215, -0.125), (-0.215, -0.125)]
LAYOUTS = {
    "plain": "0,0.25\n0.215,-0.125\n-0.215,-0.125",
    "spaces": "# my array\n0  .25 # front\n\n0.215 -0.125\n\N{MINUS SIGN}0.215\t-1.25e-1\n",
    "spaced commas": "x, y\n0, 0.25\n0.215, -0.125\n-0.215, -0.125\n",
    "decimal commas": "sep=;\r\nRoof of the van;\r\nX;Y;\r\n0;0,25;\r\n0,215;-0,125;\r\n-0,215;-0,125;\r\n;;\r\n",
    "quoted": '"0","0,25"\n"0,215","-0,125"\n"-0,215","-0,125"\n',
    "names": "front 0 0,25\nright 0,215 -0,125\nleft -0,215 -0,125\n",
    "units": "y (mm) x [cm]\n250 0\n-125 21.5\n-125 -21.5\n",
    "savetxt": "# y x\n0.25 0\n-0.125 0.215\n-0.125 -0.215\n",
    "sorted otherwise": "channel,east_m,north_m,note\n3,-0.215,-0.125\n1,0,0.25,front\n2,0.215,-0.125,\n",
    "northing first": "Northing,Easting\n0.25,0\n-0.125,0.215\n-0.125,-0.215\n",
    "commented header": "# northing easting\n0.25 0\n-0.125 0.215\n-0.125 -0.215\n",
    "channel labels": "antenna,channel,x,y\n1,ch2,-0.215,-0.125\n2,ch0,0,0.25\n3,ch1,0.215,-0.125\n",
    "channel letters": "input,x,y\nC,-0.215,-0.125\nA,0,0.25\nB,0.215,-0.125\n",
    "unnamed channel labels": "RX 10,-0.215,-0.125\nRX 8,0,0.25\nRX 9,0.215,-0.125\n",
    "hash labels": "#,x,y\n#1,0,0.25\n#2,0.215,-0.125\n#3,-0.215,-0.125\n",
    "size in the title": "# 25 cm ring\n0,0.25\n0.215,-0.125\n-0.215,-0.125",
}


def read_table(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return read_positions(tmp_path / "a.csv")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_read_positions_any_layout_same_result(tmp_path, layout, encoding):
    assert read_table(tmp_path, LAYOUTS[layout], encoding) == [pytest.approx(position) for position in POSITIONS]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_read_positions_other_encoding_raises(tmp_path, encoding):
    with pytest.raises(ValueError, match=r"a\.csv: line 1 is not UTF-8 text; save"):
        read_table(tmp_path, "# façade\n" + LAYOUTS["plain"], encoding)


def test_read_positions_integer_xyz_is_accepted(tmp_path):
    assert read_table(tmp_path, "0 0 1\n1 0 1\n2 0 1\n") == [(0, 0, 1), (1, 0, 1), (2, 0, 1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line holds two numbers"),
        ("O,0.25\n1,0\n2,0\n", "line 1 has 'o' in column 1"),
        ("0,0\n1,nan\n", "line 2 has 'nan' in column 2"),
        ("0,0\n#REF!,1\n", "line 2 has '#ref!'"),
        ("0,0,0\n0.1,0\n", "line 2 has nothing in column 3"),
        ("0,0\n1,0,3\n", "line 2 has 3 columns, not 2"),
        ("0,0,0,0\n1,0.1,0,0\n", "more columns than x, y and z"),
        ("1,0,0\n2,0.1,0\n3,0,0.1\n", "may number the antennas"),
        ("x (ft),y (ft)\n0,0\n1,0\n", "not in m, cm or mm"),
        ("x,z\n0,0\n1,0\n", "both x and y"),
        ("x,y,x\n0,0,0\n1,0,1\n", "names x twice"),
        ("ch,x,y\n0,0,0\n0,1,0\n", "a number twice"),
        ("radius,angle\n1,0\n1,90\n", "'radius', 'angle'"),
        ("# r theta\n1 0\n1 90\n", "'r', 'theta'"),
        ("x,y,elevation\n0,0,0.5\n1,0,1\n", "'elevation' is not x, y, z or channel"),
        ("name,x,y\nA2,0,0\nA1,1,0\n", "'name' numbers the rows in another order"),
        ("channel,x,y\n1,0,0\nref,1,0\n", "'channel' must have a channel number"),
        ("# in mm\nx,y\n0,0\n100,0\n", "line 1 mentions 'mm'"),
        ("x,y (cm)\n0,0\n10,0\n", "'x' has no unit"),
        pytest.param("0,1\n" * 200_000, "the limit is 1024", id="many rows"),
        pytest.param("#x" + " " * 3000 + "1\n", "limit of 500 characters", id="long line"),
    ],
)
def test_read_positions_invalid_table_names_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=f"a.csv: .*{cause}"):
        read_table(tmp_path, text)


def test_read_positions_height_column_is_z(tmp_path):
    assert read_table(tmp_path, "x,y,Height\n0,0,1\n1,0,2\n") == [(0, 0, 1), (1, 0, 2)]
