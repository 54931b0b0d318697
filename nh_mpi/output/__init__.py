"""Summary text, exports and plots."""
