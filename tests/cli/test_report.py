import pytest

from tests.reporting.runs import Page


@pytest.mark.parametrize("words", ["m.smps", "m.lp m.ann", "m.py m.dat", "m.lp --method dantzig-wolfe"])
def test_the_page_has_what_the_command_prints(run, tmp_path, words):
    done = run(f"solve {words} --json --quiet --report run.html")
    page, found = Page(tmp_path / "run.html"), done.json
    assert done.code == 0 and f"{words.partition(' --')[0].replace(' ', ', ')}: optimal" in page.texts
    assert float(page.after("objective").replace(",", "")) == pytest.approx(found["objective"])
    listed = [name for name in found["variables"] if name in page.texts]
    assert listed and [float(page.after(name)) for name in listed] == [found["variables"][name] for name in listed]
    assert len(page.pictures) >= 2 and any("Status: optimal" in text for text in page.texts)


def test_a_stopped_run_has_a_page_too(run, tmp_path):
    assert run("solve m.smps --time-limit 0 --report run.html").code == 1
    assert "m.smps: time limit" in Page(tmp_path / "run.html").texts


@pytest.mark.parametrize(
    ("path", "message"),
    [("m.lp", "expected .html"), ("absent/run.html", "does not exist"), ("link.html", "input file")],
)
def test_a_bad_path_is_refused_before_the_solve(run, tmp_path, path, message):
    (tmp_path / "link.html").symlink_to("m.lp")
    before, done = (tmp_path / "m.lp").read_text(), run(f"solve m.lp --report {path}")
    assert (done.code, done.out) == (2, "") and message in done.err and "Status" not in done.err
    assert (tmp_path / "m.lp").read_text() == before
