"""Products turn paths into cash flows."""
