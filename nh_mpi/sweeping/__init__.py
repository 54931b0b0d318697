"""Following every point through the range of a parameter."""
