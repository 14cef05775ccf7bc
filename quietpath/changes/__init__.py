"""The change in a contract's value from a home market to a moved one, taken on the same draws."""
