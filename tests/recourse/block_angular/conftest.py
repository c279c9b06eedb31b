import pytest

from pyomo_benders.recourse.block_angular import recourse, sheets, table


@pytest.fixture(autouse=True)
def small_is_huge(monkeypatch):
    """Sample and sift models that an oracle can solve, on several sheets."""
    monkeypatch.setattr(table, "FEWEST_BLOCKS", 20)
    monkeypatch.setattr(recourse, "FEWEST_BLOCKS", 20)
    monkeypatch.setattr(sheets, "_SHEET_ENTRIES", 200)
