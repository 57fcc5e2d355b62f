"""Detect building footprints in heights."""
