"""Every fuzz target reads its seeds, so that none can rot into refusing all that it is given."""

import pytest

from tests.fuzz import targets


@pytest.mark.parametrize("name", targets.TARGETS)
def test_the_seeds_are_read(name, tmp_path):
    with targets.servers:
        results = [targets.read(name, seed, tmp_path) for seed in targets.TARGETS[name].seeds()]
    assert results
    assert all(result is not None and result is not False for result in results)
