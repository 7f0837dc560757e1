import argparse

import pytest

from artiq_pca.files.command_line_settings import parse_key_value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-70", -70),
        (" 2.5", 2.5),
        ("False", False),
        ("[1, 2]", [1, 2]),
        ("a=b", "a=b"),
        ('"7"', "7"),
        ("", ""),
    ],
)
def test_parse_key_value_infers_value_type(text, value):
    assert parse_key_value(f"key ={text}") == ("key", value)


@pytest.mark.parametrize("text", ["key", "=3"])
def test_parse_key_value_requires_key_and_equals_sign(text):
    with pytest.raises(argparse.ArgumentTypeError, match="KEY=VALUE"):
        parse_key_value(text)
