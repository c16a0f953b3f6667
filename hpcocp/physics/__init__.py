"""Private. The operators and loads of each equation, and how controls act on it."""
