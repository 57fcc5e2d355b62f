"""The thresholds that several stages of a roof share. A kernel takes them as arguments."""

#: A height difference below this many metres is no step: the faces are meant to meet, or to be one.
MIN_STEP_HEIGHT = 0.15
