"""What a reviewer asks for beside the bounds: tables, other measures, and the methods."""
