from examples import farmer
from tests.support import solve


def test_the_log(capsys):
    solve(farmer.build(), tee=True)
    log = capsys.readouterr().out
    for part in ("Master: 3 variables", "9 subproblems", "lower bound", "Status: optimal", "subproblems 0."):
        assert part in log
    solve(farmer.build())
    assert capsys.readouterr().out == ""
