"""Error bounds and error estimates."""
