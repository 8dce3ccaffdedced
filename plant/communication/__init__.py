"""The network over which agents hear their neighbours."""
