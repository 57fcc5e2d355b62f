"""The stages put together: from one footprint and the heights around it to one building."""
