"""Newton's method and continuation, for any discretisation."""
