"""Steps that change the weights. Each works on weights, on replicates and on scores."""
