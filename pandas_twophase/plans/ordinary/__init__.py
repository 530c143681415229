"""The stratified cluster sample: the textbook methods, and Judkins (1990)."""
