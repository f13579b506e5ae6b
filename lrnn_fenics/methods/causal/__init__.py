"""The causal method: upwind in time, and solved slab by slab."""
