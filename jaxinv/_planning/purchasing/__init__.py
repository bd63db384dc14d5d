"""From today's orders to purchase orders that can be sent, and what they come to."""
