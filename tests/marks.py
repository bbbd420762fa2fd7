import pytest


def slow_unless(cases, is_quick):
    """Return the cases as parameters, of which all but the quick ones are marked slow."""
    return [pytest.param(case, marks=() if is_quick(case) else pytest.mark.slow) for case in cases]
