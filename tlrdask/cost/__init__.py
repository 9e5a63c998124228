"""What a factorization will cost, told before it runs."""
