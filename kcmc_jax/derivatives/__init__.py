"""The derivatives of a solution, from its optimality conditions. No solver is differentiated."""
