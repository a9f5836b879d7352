"""A saved classifier, and what it does with patches and scenes."""
