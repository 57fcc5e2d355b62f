"""The stages put together: one building, one tile, a whole run."""
