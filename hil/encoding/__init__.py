"""How values become symbols, and how the average of the symbols becomes values again."""
