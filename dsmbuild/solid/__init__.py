"""From a roof plan to a solid, and the checks and measures of any solid."""
