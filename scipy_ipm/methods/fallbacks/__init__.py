"""The methods that the option `fallback` names, which run after the main method has failed."""
