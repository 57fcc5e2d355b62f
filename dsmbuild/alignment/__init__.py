"""Find the offset of footprints from the heights, and move the footprints by it."""
