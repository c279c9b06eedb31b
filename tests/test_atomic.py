import pytest

from pyomo_benders.atomic import atomic_text
from pyomo_benders.errors import FormatError


@pytest.mark.parametrize("name", ["out.txt", "out.txt.gz"])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, name):
    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_text(tmp_path / name) as stream:
        stream.write("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with atomic_text(link) as stream:
        stream.write("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.parametrize(("name", "message"), [(".", "folder or a device"), ("absent/out", "does not exist")])
def test_a_place_that_takes_no_file_is_our_error(tmp_path, name, message):
    with pytest.raises(FormatError, match=message), atomic_text(tmp_path / name):
        pass
