"""The methods that classify whole patches."""
