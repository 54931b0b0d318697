"""Where points live and which are the same. Each kind of space is one folder."""
