"""Records of running factorizations, and the dashboard page that shows them."""
