"""Tables that people type, and tables that their spreadsheets open."""
