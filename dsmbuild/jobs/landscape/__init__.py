"""A landscape by squares, in two passes."""
