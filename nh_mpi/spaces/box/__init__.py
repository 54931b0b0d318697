"""Ranges with a finite group of signed permutations."""
