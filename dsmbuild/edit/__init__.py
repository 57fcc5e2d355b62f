"""Correct roofs by hand or with the error dictionary, and store the corrections."""
