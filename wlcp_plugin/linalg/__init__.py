"""Factor and solve (M + diagonal), choosing the method from the structure of M."""
