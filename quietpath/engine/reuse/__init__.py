"""What `auto` keeps of a costly run: its result for an exact repeat, and an anchor for nearby requests."""
