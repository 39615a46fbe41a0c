import pytest

from .checks import judge
from .problems import problem


@pytest.mark.parametrize("seed", range(60))
def test_no_claim_is_false(seed):
    result, is_clear = judge(problem(seed))
    assert not is_clear or result.status.name != "UNKNOWN"


def test_a_lower_bound_allows_for_the_rounding_of_its_rows():
    """The change is some 30,000, through a LayerNorm that nearly undoes it."""
    judge(problem(6889))


@pytest.mark.parametrize("seed", [6029, 8545])
def test_a_unit_on_its_kink_hides_no_contradiction(seed):
    assert judge(problem(seed))[0].status.name == "INFEASIBLE"


def test_an_iteration_that_overflows_does_not_blame_the_input():
    """Bounds behind a saturated sigmoid, in all layers."""
    judge(problem(16159))
