"""The sweep over the frequencies, its derivatives, its check and its refinement."""
