"""Estimators join a technique, a sampler and the Greeks into the recipe that the engine runs."""
