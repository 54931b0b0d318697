"""What can be proved of a result."""
