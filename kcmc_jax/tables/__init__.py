"""Users' tables of any library, read into checked arrays."""
