import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bupdate import BupdateError, ExternalSolver
from bupdate.simulators.external.templates import Template

DENSITY = 7.851234567891233e-09


def filled(text, name="deck", delimiters=("{{", "}}"), **values):
    template = Template(name, text, delimiters)
    template.placeholders()
    return template.render(values)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False) | st.just(DENSITY))
def test_a_number_fits_twenty_columns_however_it_is_written(value):
    text = "{{ k }} {{ v }} {{ v | join(' ') }} {{ '' ~ k }} {{ k | string }} {{ v[0] * 1 }}"
    for field in filled(text, k=np.float64(value), v=np.array([value])).split():
        assert len(field) <= 20
        assert float(field) == pytest.approx(value, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{% for v in k %}{{ v | fixed(4) }}{% endfor %}\n*NEXT\n", "  1.  2.\n*NEXT\n"),
        ("  {% if k[0] %}a{% endif %}\nb\n", "  a\nb\n"),
        ("a\n  {% for v in k %}  \n {{ v }}\n\t{% endfor %}\nb\n", "a\n 1.0\n 2.0\nb\n"),
        ("{% set a = 1 %} {% set b = 2 %}\n{# a {{ k }}\n note #}\n{{ a + b }}", "3"),
        ("a {# note #}\nb\n", "a \nb\n"),
        ("{% for v in k -%}\n   {{ v }},\n{%- endfor %}\n", "1.0,2.0,"),
        ("{% raw %}\n${#a[@]} {{1 2}}\n{% endraw %}\n{{ k[0] }}", "${#a[@]} {{1 2}}\n1.0"),
        ("a\r\n{% if 1 %}\r\n{{ m }}\r\n{% endif %}\r\nb\n", "a\r\n1.0 0.0\r\n0.0 1.0\r\nb\n"),
        ("a\r{{ m }}\r", "a\r1.0 0.0\r0.0 1.0\r"),
    ],
)
def test_only_a_tag_alone_on_its_line_takes_the_line(text, expected):
    assert filled(text, k=np.array([1.0, 2.0]), m=np.eye(2)) == expected


@pytest.mark.parametrize(
    "line",
    ["n=${#a[@]}\necho {# b #}", "if {1} {# c\n}\n#}", "format {%.6e} $k", "set m {{1 2} {3 4}}"],
)
def test_the_braces_of_tcl_and_shell_are_noticed_and_can_be_kept(line):
    with pytest.raises(ValueError, match=r"line 4, .*delimiters="):
        filled(f"{{% if k %}}\nset k {{{{ k }}}}\n{{% endif %}}\n{line}\n", k=1)
    text = f"<<% if k %>>\nset k << k >>\n<<% endif %>>\n{line}\n"
    assert filled(text, delimiters=("<<", ">>"), k=1) == f"set k 1\n{line}\n"


@pytest.mark.parametrize("line", ["set m {{1 -2}}", "puts {# title #}"])
def test_what_may_be_either_is_pointed_out(line):
    with pytest.warns(UserWarning, match="read as Jinja"):
        filled(line, "model.tcl")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "cp1252", "utf-8"])
def test_the_encoding_is_kept(encoding, tmp_path):
    (tmp_path / "deck.j2").write_bytes("** µm\r\n{{ k }}\r\n".encode(encoding))
    seen = []
    program = ExternalSolver(
        ["true"], [tmp_path / "deck.j2"], lambda f: seen.append((f / "deck").read_bytes()) or 1
    )
    program(k=1.5)
    assert seen == ["** µm\r\n1.5\r\n".encode(encoding)]


def test_one_solver_with_files_does_not_change_how_another_is_read(tmp_path):
    (tmp_path / "mesh").write_text("1")
    ExternalSolver(["true"], {}, lambda folder: 1, files=[tmp_path / "mesh"])()
    reads_its_deck = ExternalSolver(
        ["true"], {"deck": "{{ k }}"}, lambda folder: float((folder / "deck").read_text())
    )
    assert reads_its_deck(k=1.5) == 1.5


def test_no_text_crashes_a_template_or_vanishes_unnoticed():
    rng = np.random.default_rng(0)
    own = ["{", "}", "{#", "${#a}", "{%", "%}", "{{", "}}", "$", " ", "\n", "\r\n", "\t", "Z", "Z"]
    tags = ["{{ k }}", "{% if k %}{% endif %}", "{# note #}"]
    for _ in range(3000):
        text = "".join(rng.choice([*own, *tags], rng.integers(1, 9)))
        with (
            contextlib.suppress(BupdateError, UserWarning),
            warnings.catch_warnings(action="error"),
        ):
            assert filled(text, k=1).count("Z") == text.count("Z"), text
