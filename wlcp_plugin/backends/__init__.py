"""The algorithms, their registry, and the dispatcher that checks what they return."""
