"""Ranks, threads, memory and atomic files."""
