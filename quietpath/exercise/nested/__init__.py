"""Simulation within simulation: inner paths that branch from the states of outer ones."""
