"""Real kernel traffic through veth, in network namespaces that live for one run."""
