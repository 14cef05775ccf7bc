"""The change in a contract's value from a base market to a shocked one, taken on the same draws."""
