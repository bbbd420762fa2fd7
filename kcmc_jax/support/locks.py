"""Turns for libraries that are not safe in several threads at once."""

import threading

# scikit-learn swaps the process's warning filters and thread limits in and out as it works. Two
# threads that do so together restore each other's, and leave them changed for good.
SCIKIT_LEARN = threading.RLock()
