import pytest

from artiq_pca import InputError, load_lab

TOML = '# Größe in µm\r\nname = "{}"  # für Rb\r\n[timing]\r\nt1_us = 20.5\r\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_lab_file_is_read_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "lab.toml").write_bytes(TOML.format("Zürich #2").encode(encoding))
    lab = load_lab(tmp_path / "lab.toml")
    assert (lab.name, lab.t1_us) == ("Zürich #2", 20.5)


def test_windows_1252_is_accepted_in_comments(tmp_path):
    (tmp_path / "lab.toml").write_bytes(TOML.format("Zurich").encode("cp1252"))
    assert load_lab(tmp_path / "lab.toml").t1_us == 20.5


@pytest.mark.parametrize("name", ["Zürich", "#2 in Zürich"])
def test_windows_1252_is_decoded_in_values(tmp_path, name):
    (tmp_path / "lab.toml").write_bytes(TOML.format(name).encode("cp1252"))
    assert load_lab(tmp_path / "lab.toml").name == name


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_requires_byte_order_mark(tmp_path, encoding):
    text = TOML.format("Zürich")
    (tmp_path / "lab.toml").write_bytes(f"\ufeff{text}".encode(encoding))
    assert load_lab(tmp_path / "lab.toml").name == "Zürich"
    (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
    with pytest.raises(InputError, match=r"no byte-order mark.*UTF-8"):
        load_lab(tmp_path / "lab.toml")


@pytest.mark.parametrize("name", ["absent.toml", "."])
def test_unreadable_file_is_reported(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        load_lab(tmp_path / name)
