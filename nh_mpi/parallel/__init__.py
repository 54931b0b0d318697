"""Master, workers, their messages, deadlines and signals."""
