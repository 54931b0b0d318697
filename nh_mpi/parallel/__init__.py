"""A master and workers for any job, with deadlines and signals. It knows nothing of searching."""
