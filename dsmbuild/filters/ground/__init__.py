"""The ground filter. Start reading at `classify`."""
