"""Workarounds for the compiler, each with the measurement that would justify deleting it."""
