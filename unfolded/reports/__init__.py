"""Result rows, and the tables, figures and page that show them."""
