"""The Python clients of the service."""
