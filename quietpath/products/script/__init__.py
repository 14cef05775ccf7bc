"""Running a scripted contract on a block of paths."""
