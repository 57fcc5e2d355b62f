"""Extrude a roof plan into a solid, and validate, triangulate and measure any solid."""
