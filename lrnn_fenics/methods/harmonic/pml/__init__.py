"""Perfectly matched layers, and the other terms on the sides."""
