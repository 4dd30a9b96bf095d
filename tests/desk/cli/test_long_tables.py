import pytest

from edgevs.cli import output


@pytest.mark.parametrize("odd", ["°C", "温度", "", "two\nlines", "x" * 300])
def test_a_long_table_looks_like_a_short_one(capsys, monkeypatch, odd):
    rows = [(f"Message.Signal{n}", odd if n == 3 else "V", n**3) for n in range(40)]
    printed = []
    for long in (0, 1000):
        monkeypatch.setattr(output, "_LONG_TABLE", long)
        output.print_table(["signal", "unit", ">max"], rows)
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
