"""Reading numbers from text files and workbooks, and writing them for spreadsheets."""
