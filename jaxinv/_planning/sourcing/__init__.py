"""Who sells which item, on what shared terms, and which site supplies which."""
