"""From a graph to vector machine code, and the loop that runs that code over paths and dates."""
