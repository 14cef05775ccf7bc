"""The value as a linear spline, whose expectation is exact under a mixture of lognormals."""
