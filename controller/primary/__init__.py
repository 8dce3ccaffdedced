"""Primary control: the fast loops that drive one converter's bridge."""
