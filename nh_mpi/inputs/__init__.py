"""What users bring: names, problem files and PHCpack files, in any encoding."""
