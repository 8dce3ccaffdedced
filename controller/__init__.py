"""Control laws, each a block."""
