"""The baseline: symmetric interior-penalty DG with Crank–Nicolson steps."""
