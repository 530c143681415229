"""One file for each variance method. Arrays in, numbers out."""
