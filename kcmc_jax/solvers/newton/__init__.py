"""The interior-point solver, and the screening of rows that makes it fast under a box."""
