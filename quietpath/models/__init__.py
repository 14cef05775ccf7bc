"""Models turn normal draws into paths."""
