"""Models of the equipment that controllers act on."""
