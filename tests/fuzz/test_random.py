import pytest

from .checks import check_claims
from .problems import box_problem, problem


@pytest.mark.parametrize("seed", range(60))
def test_no_claim_is_false(seed):
    result, is_clear = check_claims(problem(seed))
    assert not is_clear or result.status.name != "UNKNOWN"


@pytest.mark.parametrize("seed", range(8))
def test_no_claim_about_boxes_is_false(seed):
    check_claims(box_problem(seed))
