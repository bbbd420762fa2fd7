"""The streams of random numbers that one seed gives, one for each purpose."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """A stream's number is part of its seed, so changing one changes results."""

    LEARNER_ROWS = 1
    BASIS_ROWS = 2
    FOLDS = 3
    MISFIT_ROWS = 4
    JOINT_INTERVALS = 5
    AVERAGED_ROWS = 6
    SKETCH = 7
    SCREENED_ROWS = 8
    HAZARD_CELLS = 9

    def generator(self, seed: int, *further: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.value, *further])
