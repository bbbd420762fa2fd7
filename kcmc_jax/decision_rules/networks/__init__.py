"""Linear rules and small networks, which are learned by gradient ascent."""
