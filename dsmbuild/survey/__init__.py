"""Read the heights and the ground around one outline, and compare a solid with those heights."""
