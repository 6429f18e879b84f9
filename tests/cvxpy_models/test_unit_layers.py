"""Layers with cones whose numbers run from 1e-6 to 1e9, against their closed forms."""

import pytest

pytest.importorskip("cvxpy")

from benchmarks import unit_layers

MEMBERS = 300
IN_FLOAT32 = "market", "order_sizes", "clock_rates"  # The benchmark has all families in both.


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, dtype",
    [*((name, "float64") for name in unit_layers.FAMILIES), *((n, "float32") for n in IN_FLOAT32)],
)
def test_a_family_is_right_with_its_slopes(name, dtype):
    found = unit_layers.outcomes(name, range(MEMBERS), dtype)
    assert not found["false"] and len(found["right"]) >= 0.99 * MEMBERS, found | {"right": ...}
