"""The harmonic method: networks times exp(st), with one factorisation for each s."""
