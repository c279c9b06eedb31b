import pytest

from pyomo_benders.oracles.block_angular import batches, oracle, table


@pytest.fixture(autouse=True)
def small_is_huge(monkeypatch):
    """Sample and sift models that an oracle can solve, on several batches."""
    monkeypatch.setattr(table, "FEWEST_BLOCKS", 20)
    monkeypatch.setattr(oracle, "FEWEST_BLOCKS", 20)
    monkeypatch.setattr(batches, "_BATCH_ENTRIES", 200)
