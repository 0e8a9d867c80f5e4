"""Tables as people save them: bytes to text, text or a workbook to rows, and cells to numbers."""
