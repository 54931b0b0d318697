"""Text to tree, to tape, to machine code, intervals or balls."""
