"""The value as a table, whose expectation is a quadrature over the model's own step."""
