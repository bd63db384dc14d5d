"""Demand distributions. `jaxinv.demand` holds their public constructors."""
