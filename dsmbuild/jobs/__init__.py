"""What each command does, from files to files. The public functions are here."""
