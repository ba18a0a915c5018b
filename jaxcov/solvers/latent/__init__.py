"""Linear algebra with a field that is observed only through a likelihood."""
