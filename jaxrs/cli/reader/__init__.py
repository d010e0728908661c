"""Reading a user's file, in steps: `sources`, `text`, `tables`, `layouts`, and then `../returns`.

`cells`, `dates`, `columns` and `fields` know how people spell numbers, dates and names.
"""
