import pytest

from .judge import judge
from .problems import problem


@pytest.mark.parametrize("seed", range(60))
def test_no_claim_is_false(seed):
    result, is_clear = judge(problem(seed))
    assert not is_clear or result.status.name != "UNKNOWN"
