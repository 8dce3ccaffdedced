"""Controllers as C: the generator, the portable runtime and the targets."""
