"""A spec and a config, as they are typed, pasted and saved."""

import pytest

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.spec_file import read_spec
from edgevs_runtime.daemon.config import read_settings


@pytest.mark.parametrize("read", [read_spec, read_settings])
@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("a =\xa01", "no-break space"),
        ("a = \u201cb\u201d", "straight quotes"),
        ("a = [\u221240, 1]", "plain minus"),
        ("```", "Delete the lines"),
        ('a = "C:\\logs"', "backslash"),
        ("a = 2,5", "decimal point"),
        ("a = True", "lower case"),
        ("a = " + "9" * 5000, "not TOML"),
    ],
    ids=lambda text: text[:12],
)
def test_what_is_no_toml_gets_its_line_and_fitting_advice(tmp_path, read, line, said):
    (tmp_path / "a.toml").write_text(f"version = 1\n{line}\n", "utf-8")
    with pytest.raises(EdgevsError, match=f"a.toml, line 2: .*{said}"):
        read(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\r", "\r\n"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    (tmp_path / "s.toml").write_bytes('[sensor."Öl"]\nlag = 2\n'.replace("\n", line_end).encode(encoding))
    (tmp_path / "c.toml").write_bytes('watch = ["Öl"]\nwait = false\n'.replace("\n", line_end).encode(encoding))
    assert read_spec(tmp_path / "s.toml").sensors["Öl"].lag == 2
    assert read_settings(tmp_path / "c.toml") == {"watch": ["Öl"], "wait": False}


def test_a_config_that_is_nested_too_deeply_is_refused(tmp_path):
    (tmp_path / "c.toml").write_text("a = " + "[" * 5000)
    with pytest.raises(EdgevsError, match="nested too deeply"):
        read_settings(tmp_path / "c.toml")


def test_a_key_that_stands_twice_in_a_config_gets_the_line_of_the_wrong_one(tmp_path):
    (tmp_path / "c.toml").write_text('[[channel]]\nname = "can0"\n[[channel]]\nname = 1\n')
    with pytest.raises(EdgevsError, match=r"line 4: channel\[1\].name"):
        read_settings(tmp_path / "c.toml")
