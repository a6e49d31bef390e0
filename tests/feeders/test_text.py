import pytest

from feeders.io.text import read_blocks, read_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
SHORT = [
    "1\n2\n",
    "bus,kw\nSüd,1\n",
    "Zähler;kW\n1;7,5\n",
    "time,W/m²\n0,1\n60,2\n",
    '# 5 µs at 20 °C, “as built”, for 3 €\n[feeder]\nsource = "ieee13"\n',
    "%%%%%%%%%%%%%%%%\na=[1;2];\n",
]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_short_file_keeps_its_text(tmp_path, encoding):
    path = tmp_path / "short.txt"
    for text in SHORT + [text + "\n" for text in SHORT]:  # an even length could pass for UTF-16
        path.write_bytes(text.encode(encoding))
        assert read_text(path) == (text, encoding != "cp1252" or text.isascii())
        assert "".join(read_blocks(path, 8, 1000)) == text


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("before", [4095, 1_000_000])
def test_a_lone_letter_far_into_a_file_is_kept(tmp_path, encoding, before):
    rows = "m1,2024-01-01 00:15,0.25\n" * 41_000
    text, path = rows[:before] + "ü" + rows, tmp_path / "meters.csv"
    path.write_bytes(text.encode(encoding))
    assert read_text(path).content == text
    assert "".join(read_blocks(path, 1 << 16, 10**8)) == text


@pytest.mark.parametrize(
    ("comment", "encoding"),
    [("Müller", "mac-roman"), ("変電所、東", "shift_jis"), ("síť", "cp1250")],
)
def test_a_comment_in_another_code_page_spoils_nothing_else(tmp_path, comment, encoding):
    # The statistics need some text: a file of a few dozen bytes can pass for UTF-16.
    rest = '[feeder]\nsource = "ieee13"\n' + '[[inverters]]\nbuses = "loads"\nkva = 10\n' * 4
    path = tmp_path / "study.toml"
    path.write_bytes(f"# {comment}\n{rest}".encode(encoding))
    content, is_known = read_text(path)
    assert content.endswith(f"\n{rest}")
    assert not is_known
