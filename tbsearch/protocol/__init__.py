"""Decides which patients each step may see, and chooses and combines models within that limit."""
