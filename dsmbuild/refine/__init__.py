"""Refit the roof of a solid that is made already (Goebbels and Rethmann)."""
