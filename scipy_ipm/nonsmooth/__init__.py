"""Finds kinks and models them by cutting planes, for the stages and the verdict alike."""
