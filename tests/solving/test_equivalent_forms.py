"""Properties that need no known answer. tests/benchmarks/equivalent_forms.py draws many more."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from equivalence import FORMS, draw_pair


@pytest.mark.parametrize("name", FORMS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_equivalent_forms_agree_within_their_bounds(name, seed):
    pair = draw_pair(seed, name)
    assert pair.outcomes == ["bound", "certified" if pair.name == "certified" else "bound"], str(
        pair
    )
    assert pair.disagreement <= 1, str(pair)
