"""The kinds of leg that a job is a sum of: values, changes under scenarios, and changes from an anchor."""
