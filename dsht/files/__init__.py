"""Users' files: campaign files, tables, and other tools' formats."""
