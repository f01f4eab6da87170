import pytest


@pytest.fixture
def file_of(tmp_path):
    """Make a file whose name says nothing of its format."""

    def make(content, name="sample"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return make
