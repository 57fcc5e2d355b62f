"""Any job on any area: its inputs, tiles, workers, and resuming."""
