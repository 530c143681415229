"""Result tables, and what is made from them for a report."""
