"""Whole roofs, towers and dormers with few parameters, fitted through the sensor."""
