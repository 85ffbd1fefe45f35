import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bupdate import SimulatorError
from bupdate.runs.external import reader

TABLE = [[1.5, -2000.0], [0.25, 1e-100]]
PLAIN = "1.5 -2000\n0.25 1e-100\n"


def read(folder, content, shape=None):
    path = folder / "out.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader.read_numbers(path, shape)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.strip(),
        *(PLAIN.replace(" ", separator) for separator in ("\t", ",", ", ", ";", "   ")),
        *(PLAIN.replace("\n", newline) for newline in ("\r\n", "\r", ",\n", "\n\n \n")),
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        "Résultats, 4 modes, 2026-01-02\n".encode("cp1252") + PLAIN.encode(),
        "  0.15D+01 -2.0d3\n  .25  1.0-100\n",
        " 1.500E+00-2.000E+03\n 2.500E-01 1.000-100\n",
        '"t [s]","u1"\n-,-\n"1.5","-2000"\n,\n"0.25","1e-100"\n',
        "# made by v2.1\n** 3.0 4.0\n-----\nStep 1\n"
        "1.5 \u22122000 ! first\n% 1 2\n0.25 1e-100\nEND\n\x1a",
        "[[1.5, -2000.0],\n [0.25, 1e-100]]",
    ],
)
def test_forms_that_people_and_solvers_write(content, tmp_path):
    assert read(tmp_path, content).tolist() == TABLE


@pytest.mark.parametrize("content", ["1\n2\n3\n", "1,2,3", "f\n1.\n2.\n3.\n"])
def test_one_row_or_column_is_a_vector(content, tmp_path):
    assert read(tmp_path, content).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("", 1, "empty"),
        ("title\nno results\n", 2, "empty"),
        ("f\n3,13\n9,83\n", 2, "decimal comma"),
        ("1,5;2,5\n", 1, "decimal comma"),
        ("1.0 2.0\n1,5 2\n", 2, "decimal comma"),
        ("1,234.5\n2,345.5\n", 1, "thousands"),
        ("1\xa0234.5\n", 1, "thousands"),
        ("1.0 2.0\n3.0\n", 2, "cut short"),
        ("1.250E+03\n2.500E+0", 2, "cut short"),
        ("1.250\n2.500\n3.1", 3, "cut short"),
        ("1.0\n2.5E", 2, "not a number"),
        ("1.0\n2.0\n\0\0\0", 3, "cut short"),
        ("1.0,,3.0\n", 1, "empty field"),
        ("1.0,2.0,\n,2.0,3.0\n", 2, "line up"),
        ("1.0\nNaN\n", 2, "missing"),
        ("********\n1.0\n", 1, "overflowed"),
        ("1.0\n#N/A\n2.0\n", 2, "missing"),
        ("3.13 Hz\n9.83\n", 1, "not a number"),
        ("x 2.0\n1.0 2.0\n", 1, "not a number"),
        ("a,b\nabout 1.0,2.0\n1.0,2.0\n", 2, "not a number"),
        ("1.0 2.0\n2 oops\n", 2, "not a number"),
        ("1e999\n", 1, "too large"),
    ],
)
def test_what_is_doubtful_is_named_by_file_and_line(content, line, cause, tmp_path):
    with pytest.raises(SimulatorError, match=rf"out\.txt, line {line}: .*{cause}"):
        read(tmp_path, content)


def test_a_changed_length(tmp_path):
    with pytest.raises(SimulatorError, match=r"line 2: .*\(2,\).*\(3,\)"):
        read(tmp_path, "1.0\n2.0\n", shape=(3,))


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(reader.MOST_BYTES + 1)
    with pytest.raises(SimulatorError, match="limit is 64 MiB"):
        reader.read_numbers(tmp_path / "big")


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([" ", "\t", ", ", ",", ";", "\n"]),
)
def test_every_digit_comes_back(tmp_path_factory, values, separator):
    content = separator.join(f"{value:.17e}" for value in values) + "\n"
    np.testing.assert_array_equal(read(tmp_path_factory.getbasetemp(), content), values)
