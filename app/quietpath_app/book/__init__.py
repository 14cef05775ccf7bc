"""Books of trades: a CSV file, a workbook or JSON in, and the same with prices out."""
