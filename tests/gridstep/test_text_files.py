from pathlib import Path

import pytest

from gridstep import InputError
from gridstep.text_files import read_text


def test_a_guessed_code_page_is_never_silent_unless_only_signs_depend_on_it(recwarn):
    Path("a").write_bytes("5 µs".encode("cp1251"))
    assert read_text(Path("a"), 1) == "5 µs"
    assert not recwarn
    Path("a").write_bytes("сеть".encode("cp1251"))
    with pytest.warns(match="read as Windows-1252"):
        read_text(Path("a"), 1)


@pytest.mark.parametrize(
    ("content", "says"),
    [(b"PK\3\4\0\0\0", "not a text file"), (b"x" * 2**20 + b"x", "limit of 1 MiB")],
    ids=["zip", "large"],
)
def test_refusals(content, says):
    Path("a").write_bytes(content)
    with pytest.raises(InputError, match=says):
        read_text(Path("a"), 1)
