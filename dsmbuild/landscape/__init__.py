"""From a topographic map and heights to one continuous surface, after Vosselman et al. (2015), section 2.

All lengths in this package are millimetres, and nodes lie on whole ones, so that equal places compare equal.
"""
