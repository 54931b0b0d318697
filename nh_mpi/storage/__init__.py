"""The result file, its checkpoints and its lock."""
