import pytest

from cssi_dask.errors import InputError
from cssi_dask.text import read_text

TEXT = "name = 'Größe µ'\nangle = 0.26\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_however_it_was_saved(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a", max_bytes=1000) == TEXT


def test_a_legacy_byte_spoils_no_other_letter(tmp_path):
    (tmp_path / "a").write_bytes("Größe ".encode() + "µ".encode("cp1252"))
    assert read_text(tmp_path / "a", max_bytes=100) == "Größe µ"


def test_a_stated_code_page(tmp_path):
    (tmp_path / "a").write_bytes("угол".encode("cp1251"))
    assert read_text(tmp_path / "a", max_bytes=10, encoding="cp1251") == "угол"


@pytest.mark.parametrize(
    ("name", "message"),
    [("big", "limit"), ("binary", "not a text file"), ("", "folder"), ("no", "not exist")],
)
def test_refusals(tmp_path, name, message):
    (tmp_path / "big").write_bytes(b"x" * 11)
    (tmp_path / "binary").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, max_bytes=10)
