"""Random requests with independent true values. The oracles share no code with the library."""
