"""Markets and quotes, resolved into the plain model that the engine prices. It needs no compiled code."""
