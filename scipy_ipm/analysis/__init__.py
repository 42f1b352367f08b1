"""Answers the questions that follow a solve, from the problem and the point alone."""
