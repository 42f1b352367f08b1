"""Every decision of a solve: what runs next, and when to rescale or use central differences."""
