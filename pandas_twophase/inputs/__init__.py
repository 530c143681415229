"""Reading what the user gives: columns, labels, queries, formulas and domains."""
