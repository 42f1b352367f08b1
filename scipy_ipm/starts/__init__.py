"""The option `starts`: several solves, and the distinct minima that they reach."""
